"""Lengths of time, such as the "3D" of a window or a forecast's horizon."""

import re
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from gamncv.errors import NeighbourhoodError

DurationLike: TypeAlias = str | timedelta | np.timedelta64

DAY = 86_400_000_000
"""In microseconds, the unit of every time here. Nanoseconds would span only six centuries."""

LONGEST = 10_000 * 365 * DAY
"""A few of these can be added to a date without overflow."""

_DAYS_OR_WEEKS = re.compile(r"[\d. ]+(d|days?|w) *", re.IGNORECASE)


@dataclass(frozen=True)
class Duration:
    """A length of time.

    Whole days are `calendar` days, measured on the local clock so that a change to summer time
    does not push a day out of a window. Written in smaller units ("72h") they are elapsed time.
    """

    microseconds: int
    calendar: bool
    text: str = field(compare=False)

    def __repr__(self) -> str:
        return repr(self.text)


def is_duration(value: Any) -> TypeGuard[DurationLike]:
    """Whether this is meant as a duration, though it may not be a valid one."""
    return isinstance(value, str | timedelta | np.timedelta64)


def microseconds(value: Any) -> int | None:
    """The signed length of a duration, or None if it is not one."""
    # pandas would read a bare "3" as nanoseconds.
    if not is_duration(value) or (isinstance(value, str) and not re.search("[a-zA-Z:]", value)):
        return None
    try:
        length = pd.Timedelta(str(value) if isinstance(value, str) else value)
        ticks = int(length.as_unit("us").asm8.astype(np.int64))
    except (ValueError, OverflowError, AttributeError):  # the last from NaT
        return None
    return ticks if abs(ticks) <= LONGEST else None


def duration(value: DurationLike, what: str) -> Duration:
    length = microseconds(value)
    if length is None or length < 0:
        raise NeighbourhoodError(
            f"{what} must be a number or a duration such as '3D' or '90min', and not negative, "
            f"but is {value!r}. Months and years vary in length: write them in days."
        )
    in_days = not isinstance(value, str) or _DAYS_OR_WEEKS.fullmatch(value) is not None
    return Duration(length, in_days and length >= DAY and length % DAY == 0, str(value))
