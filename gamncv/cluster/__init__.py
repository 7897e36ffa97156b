"""Data that stay on the workers of a Dask cluster. Only a Dask frame or client imports this.

`spread` holds parts as futures, and `watch` waits for them. `partitions` opens the frame and keeps
its complete rows, from which `teaching` picks a few that teach the encoder. `arrange` moves rows
to where their neighbours are. `reading` makes partitions of them, and learns the smooths through
`table`. From there on the fitter is the usual one. `lazy` predicts.

`batches` has another job: it sends out whole fits, for `gam_many`.
"""

try:
    import dask.dataframe  # noqa: F401
    import distributed  # noqa: F401
except ImportError as error:
    from gamncv.errors import GamError

    raise GamError(
        f"A Dask frame needs more packages ({error}). In gamncv's clone, run: pip install '.[dask]'"
    ) from error
