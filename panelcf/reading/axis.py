"""Place distinct numbers and dates on a numeric time axis."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panelcf._types import Floats, Ints

# Excel, Stata and R count days from these, and exports often keep the bare count.
_EPOCHS = np.array(["1899-12-30", "1960-01-01", "1970-01-01"], dtype="datetime64[s]")
_MOSTLY = 0.6


class Axis(NamedTuple):
    """Where some periods lie in time."""

    keys: NDArray[Any]
    """Exact values to sort by; equal keys are one period."""
    positions: Floats
    unit: str = ""
    """What a position counts, in the plural, if that is known."""


def counted(counts: Any, unit: str = "") -> Axis:
    """The axis of periods that are already counts of `unit`."""
    keys = np.asarray(counts)
    return Axis(keys, keys.astype(float), unit)


def uneven_gaps(positions: Floats) -> NDArray[np.bool_]:
    """Which gaps between sorted `positions` differ from the usual one."""
    gaps = np.diff(positions)
    if not len(gaps):
        return np.zeros(0, dtype=bool)
    # Months written as fractions of a year are rounded, as in 2001.08 and 2001.17.
    slack = 0.0 if (positions % 1 == 0).all() else 0.15
    usual = usual_gap(positions)
    return np.asarray(np.abs(gaps - usual) > slack * usual)


def usual_gap(positions: Floats) -> float:
    """The median gap between two or more sorted `positions`, or the lower of two medians."""
    return float(np.sort(np.diff(positions))[(len(positions) - 2) // 2])


def calendar_steps(positions: Floats, unit: str) -> Ints | None:
    """Count each period's regular steps from the first; None if there is no regular step.

    There is if most gaps are the shortest, and the rest are multiples of it.
    """
    if unit == "days" and (positions % 1 == 0).all():
        days = positions.astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        if len(np.unique(months)) == len(days) and np.ptp((days - months).astype(int)) < 7:
            positions = months.astype(float)
        elif np.is_busday(days).all() and np.diff(positions).min() == 1:
            positions = np.busday_count(days[0], days).astype(float)
    gaps = np.diff(positions)
    if not len(gaps):
        return None
    # Months written as fractions of a year are rounded, as in 2001.08 and 2001.17.
    slack = 0.0 if (positions % 1 == 0).all() else 0.3
    shortest = gaps <= gaps.min() * (1 + slack)
    multiples = gaps / gaps[shortest].mean()
    if shortest.mean() <= _MOSTLY or np.abs(multiples - np.rint(multiples)).max() > slack:
        return None
    return np.append(0, np.rint(multiples).cumsum()).astype(np.intp)


def is_even(positions: Any) -> bool:
    """Whether `positions`, in any order, are evenly spaced."""
    return not uneven_gaps(np.unique(positions).astype(float)).any()


def number_axis(numbers: NDArray[Any]) -> Axis:
    """The numbers themselves, unless they spell dates, as 200107, 20010731 and 37073 can."""
    if is_even(numbers) or (numbers % 1 != 0).any():
        return counted(numbers)
    low, high = numbers.min(), numbers.max()
    if low >= 1800_01_01 and high <= 2199_12_31:
        dates = pd.to_datetime(numbers.astype(int).astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return date_axis(dates)
    if low >= 1000 and high < 80_000 and len(numbers) > 2:
        for epoch in _EPOCHS:
            dates = pd.DatetimeIndex(epoch + numbers.astype("timedelta64[D]"))
            if dates.is_month_start.all() or dates.is_month_end.all():
                return date_axis(dates)
    for base, per_year, unit in ((100, 12, "months"), (10, 4, "quarters")):
        year, part = np.divmod(numbers.astype(float), base)
        if year.min() >= 1800 and year.max() < 2200 and part.min() >= 1 and part.max() <= per_year:
            return counted((year - 1970) * per_year + part - 1, unit)
    return counted(numbers)


def date_axis(dates: pd.DatetimeIndex) -> Axis:
    """Count years, quarters or months where the dates mark those, and otherwise days."""
    keys = (dates if dates.tz is None else dates.tz_convert(None)).to_numpy()
    local = dates.tz_localize(None)
    months = (local.year.to_numpy(dtype=np.int64) - 1970) * 12 + local.month.to_numpy() - 1
    periods = len(np.unique(keys))

    day = local.day.to_numpy()
    same_day = ((day == day.max()) | local.is_month_end).all()
    # Last trading days and election days wander within a week.
    if len(np.unique(months)) == periods and (same_day or (np.ptp(day) < 7 and is_even(months))):
        if np.ptp(months % 12) == 0:
            return Axis(keys, months // 12 + 1970.0, "years")
        if np.ptp(months % 3) == 0:
            return Axis(keys, (months // 3).astype(float), "quarters")
        return Axis(keys, months.astype(float), "months")

    days = local.to_numpy().astype("datetime64[D]").astype(float)
    if len(np.unique(days)) < periods:
        days = keys.astype("datetime64[us]").astype(float) / 86400e6
    elif not is_even(days):
        # Stata's year has 52 weeks, the last of them longer.
        week, rest = np.divmod(local.day_of_year.to_numpy() - 1, 7)
        if not rest.any() and week.max() < 52:
            return Axis(keys, (months // 12 * 52 + week).astype(float), "weeks")
    return Axis(keys, days, "days")
