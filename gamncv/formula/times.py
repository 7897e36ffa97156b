"""Dates and durations as numbers of days, counted for dates from the start of 1970 in UTC."""

from datetime import timezone

import numpy as np
import pandas as pd

from gamncv.arrays import Array

MICROSECONDS_A_DAY = 86_400e6


def to_days(times: pd.DatetimeIndex | pd.TimedeltaIndex) -> Array:
    """Whole days are split off as integers, so that every resolution gives the same float."""
    ticks_a_day = np.timedelta64(1, "D") // np.timedelta64(1, times.unit)
    days, ticks = np.divmod(times.asi8, ticks_a_day)
    return np.where(times.isna(), np.nan, days + ticks / ticks_a_day)


def to_durations(days: Array) -> pd.TimedeltaIndex:
    return pd.TimedeltaIndex(_microseconds(days))


def to_dates(days: Array, zone: str | None) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(np.datetime64(0, "us") + _microseconds(days))
    return dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)


def zone_name(dates: pd.DatetimeIndex) -> str | None:
    """A name by which pandas finds the time zone again, or UTC if the zone has none."""
    if dates.tz is None:
        return None
    if isinstance(dates.tz, timezone):
        return str(timezone(dates.tz.utcoffset(None)))
    return getattr(dates.tz, "key", None) or getattr(dates.tz, "zone", None) or "UTC"


def _microseconds(days: Array) -> Array:
    return np.rint(np.asarray(days, float) * MICROSECONDS_A_DAY).astype("timedelta64[us]")
