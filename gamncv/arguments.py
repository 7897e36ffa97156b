"""Those arguments of mgcv's fitting functions that `gam()` takes without listing them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.data.frames import as_series
from gamncv.errors import DataError, GamError, brief, suggestion
from gamncv.formula.expressions import Evaluator, names_in
from gamncv.formula.functions import is_truth
from gamncv.formula.gaps import where_defined
from gamncv.formula.parser import parse
from gamncv.formula.variables import read_columns
from gamncv.runtime import limit_threads

COMPUTING = """discrete cluster chunk_size optimizer gc_level use_chol samfrac mustart etastart
niterPQL verbosePQL""".split()  # noqa: SIM905
"""They choose how to compute the fit, and not which fit it is, so they have no effect here."""
NEAREST = {
    "rho": "correlation='corAR1(0.6, fixed=TRUE)', with your value and method='REML'; or bam()",
    "AR_start": "correlation='corAR1(form=~t|series)' with method='REML'; or bam()",
    "random": "a term such as (1 | g) in the formula, or gamm()",
    **dict.fromkeys(["G", "fit"], "predict(type='lpmatrix'), for the model matrix"),
}
LISTED = """family method nei correlation weights offset sp gamma select knots scale control
functions objects paraPen robust nAGQ""".split()  # noqa: SIM905


@dataclass(frozen=True)
class MgcvArguments:
    subset: Any = None
    na_action: str = "na.omit"
    min_sp: Any = None
    in_out: Mapping[str, Any] | None = None
    start: Any = None
    H: Any = None
    drop_unused_levels: bool = True
    drop_intercept: Any = False
    nthreads: Any = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """Names may be written with R's dots."""
        known, found = [field.name for field in fields(cls)], dict[str, Any]()
        for written, value in given.items():
            name = "start" if written == "coef" else written.replace(".", "_")
            if name in NEAREST:
                raise GamError(
                    f"mgcv's argument {written!r} is not available in gam(). The nearest is "
                    f"{NEAREST[name]}."
                )
            if name not in known + COMPUTING:
                raise GamError(
                    f"gam() has no argument {written!r}. {suggestion(name, LISTED + known)}"
                )
            found |= {name: value} if name in known and value is not None else {}
        return cls(**found)

    def __post_init__(self) -> None:
        action = str(self.na_action).replace("_", ".").removeprefix("na.")
        if action not in ("omit", "exclude", "fail"):
            raise GamError(
                "na_action must be 'na.omit', 'na.exclude' or 'na.fail', not "
                f"{brief(self.na_action)}."
            )
        by_formula = np.ravel(np.asarray(self.drop_intercept, object)).tolist()
        flags = {"drop_unused_levels": [self.drop_unused_levels], "drop_intercept": by_formula}
        for name, values in flags.items():
            if not (values and all(isinstance(x, bool | np.bool_) for x in values)):
                raise GamError(f"{name} must be True or False, not {brief(getattr(self, name))}.")
        if self.in_out is not None and not (
            isinstance(self.in_out, Mapping) and {"sp"} <= set(self.in_out) <= {"sp", "scale"}
        ):
            raise GamError(
                f"in_out must be a dict with the 'sp' to start from, not {brief(self.in_out)}."
            )

    def rows(self, frame: pd.DataFrame, functions: Mapping[str, Any]) -> Mask:
        """Those of the `subset`. As in R, a row whose condition is unknown is left out."""
        if isinstance(self.subset, str):
            columns = read_columns(frame, [condition := parse(f"~ {self.subset}")[1]])
            evaluator = Evaluator.learn([condition], columns, functions)
            values, found = where_defined(evaluator, condition, columns, len(frame))
            values = values == 1 if is_truth(values) else values
        else:
            given = as_series(self.subset, "subset")
            if len(given) != len(frame) or (
                given is self.subset and not given.index.equals(frame.index)
            ):
                raise DataError(
                    f"subset must have a value for each of the {len(frame):,} rows, in their order."
                )
            found = given.notna().to_numpy(copy=True)
            values = np.array(given[found].tolist())
        if values.dtype != bool or not values.any():
            raise DataError(
                "subset must be True for some rows and False for the rest, or a condition such as "
                f"'x > 0' that holds for some. {brief(self.subset)} is not."
            )
        found[found] = values
        return found

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(names_in(parse(f"~ {self.subset}")[1])) if isinstance(self.subset, str) else ()

    def require_complete(self, missing: Mapping[str, int]) -> None:
        if missing and self.na_action.endswith("fail"):
            name, count = next(iter(missing.items()))
            raise DataError(
                f"{name!r} lacks {count:,} values, and na_action is {self.na_action!r}. Fill them "
                "in, or leave na_action out."
            )

    @contextmanager
    def threads(self) -> Iterator[None]:
        counts = np.ravel(
            np.asarray([] if self.nthreads is None else self.nthreads, object)
        ).tolist()
        if not all(isinstance(count, int | float) and count >= 1 for count in counts):
            raise GamError(f"nthreads must be a positive whole number, not {brief(self.nthreads)}.")
        with limit_threads(int(min(counts[0], 1e6)) if counts else None):
            yield


def numbers(
    name: str, given: Any, *shapes: tuple[int, ...], positive: bool = False
) -> Array | None:
    """An argument that is some finite numbers, or None."""
    if given is None:
        return None
    try:
        values = np.array(given.toarray() if hasattr(given, "toarray") else given, float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        values = np.array([np.nan])
    if (
        values.shape not in shapes
        or not np.isfinite(values).all()
        or (positive and (values < 0).any())
    ):
        wanted = " x ".join(map(str, shapes[0])) + " non-negative" * positive
        raise GamError(f"{name} must be {wanted} numbers for this model, not {brief(given)}.")
    return values
