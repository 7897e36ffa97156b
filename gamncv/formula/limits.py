"""Rows of a censored response that have one limit and lack the other."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gamncv.arrays import Mask
from gamncv.errors import rows, warn
from gamncv.formula.parser import Node, children, is_call, label
from gamncv.formula.variables import all_present, read_columns


def lone_limits(frame: pd.DataFrame, response: Node) -> list[int]:
    """How many rows lack only the first limit, and how many only the second."""
    parts = children(response) if is_call(response, "cbind") else ()
    sides = parts if len(parts) == 2 else (response, response)
    first, second = (_known(frame, part, side) for side, part in enumerate(sides))
    return [int(np.sum(second & ~first)), int(np.sum(first & ~second))]


def _known(frame: pd.DataFrame, node: Node, side: int) -> Mask:
    """A column that holds both limits is read on one side."""
    present = (
        ~np.isnan(column.values[:, side])
        if column.type.width == 2 and column.type.kind == "number"
        else column.present
        for column in read_columns(frame, [node]).values()
    )
    return all_present(present, len(frame))


def warn_of_lone_limits(response: Node, counts: Sequence[int]) -> None:
    for count, side, fill in zip(counts, ("lower", "upper"), ("-Inf", "Inf"), strict=True):
        if count:
            warn(
                f"{label(response)} lacks only its {side} limit in {rows(count)}, left out as "
                "incomplete. That biases the fit if they are censored. Fill in the missing values "
                f"so that this limit is {fill}, or drop those rows yourself."
            )
