"""The one reader of the user's columns. The example data sets are kept here too.

`frames` takes the wanted columns out of any container, and `dtypes` puts each in a plain pandas
dtype without changing a value. Neighbourhoods read those. For a model, `columns` then reduces
them to a few kinds, with `factors` for labels and `times` for dates and durations.

narwhals does not serve here. Its `to_numpy` passes integers with gaps through floats, its
`to_pandas` needs pyarrow, and it has no types for pandas' sparse, period and object columns.
"""
