"""Read numbers that pack a year and a period within it, as 20103, 201052 and 2010.07 do."""

import calendar
import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.text import plain

#: What a year is divided into, by the number of such periods in it.
PERIOD_NAMES = {2: "half-years", 4: "quarters", 12: "months", 52: "weeks", 365: "days"}
_YEARS = range(1800, 2200)
#: The periods per year that so many digits after the year usually count.
_USUAL_FREQUENCIES = {1: (4,), 2: (12, 52), 3: (12, 365)}
# Stata's default type is single precision, which keeps 2010.07 only this well.
_FLOAT32_TOLERANCE = 1.3e-4


class UnknownOrderError(Exception):
    """The values do not show their chronological order. The message says why."""


@dataclass(frozen=True)
class Calendar:
    """Years of ``per_year`` periods. Those in ``long_years``, which is sorted, have one more."""

    per_year: int
    long_years: tuple[int, ...] = ()

    @classmethod
    def of(cls, per_year: int, year: Any, period: Any) -> "Calendar":
        """Return the calendar that these periods follow.

        Stata's years all have 52 weeks. ISO's and epidemiologists' give a 53rd to different years.
        """
        if per_year == 365:
            return cls(per_year, tuple(filter(calendar.isleap, _YEARS)))
        shown = np.unique(np.asarray(year)[np.asarray(period) > per_year]).tolist()
        iso = [one for one in _YEARS if dt.date(one, 12, 28).isocalendar().week == 53]
        return cls(per_year, tuple(iso if shown and set(shown) <= set(iso) else shown))

    @property
    def unit(self) -> str:
        return PERIOD_NAMES[self.per_year]

    def count(self, year: Any, period: Any) -> Any:
        """Count periods from the start of 1970."""
        extra = np.searchsorted(self.long_years, year) - np.searchsorted(self.long_years, 1970)
        return (np.asarray(year) - 1970) * self.per_year + extra + period - 1


@dataclass(frozen=True)
class CodeFormat:
    """Codes whose last ``digits`` digits are the period, after a point if they are ``decimal``."""

    calendar: Calendar
    digits: int
    decimal: bool

    @property
    def _scale(self) -> int:
        return int(10**self.digits) if self.decimal else 1

    def count(self, codes: Floats) -> Floats:
        """Count periods from the start of 1970; NaN for a number that holds no year."""
        known = np.where(np.isfinite(codes), codes, 0)
        year, period = np.divmod(np.rint(known * self._scale), 10**self.digits)
        return np.where(_is_year(year), self.calendar.count(year, period), np.nan)

    def code(self, counts: Floats) -> Floats:
        """Undo `count`."""
        starts = self.calendar.count(np.array(_YEARS), 1)
        at = np.searchsorted(starts, counts, side="right") - 1
        codes: Floats = (_YEARS[0] + at) * 10**self.digits + counts - starts[at] + 1
        return codes / self._scale


def detect_code_format(numbers: Floats, evenly_spaced: bool) -> tuple[CodeFormat | None, str]:
    """Return the format of sorted, distinct `numbers`, if they are codes, and any ambiguity.

    Raises
    ------
    UnknownOrderError
        If they are codes whose numerical order is not that of time.
    """
    decimal = bool((numbers % 1 != 0).any())
    if evenly_spaced and not decimal and numbers[-1] < 10 * _YEARS.start:  # too short for a code
        return None, ""
    for digits in _USUAL_FREQUENCIES:
        codes = _as_integers(numbers, digits * decimal)
        if codes is None:
            continue
        year, period = np.divmod(codes, 10**digits)
        found = _SplitCodes(numbers, year=year, period=period, digits=digits, decimal=decimal)
        if _is_year(found.year).all():
            if evenly_spaced and not found.are_months_of_one_year:
                return None, ""
            return found.detect_format()
        if found.may_lack_a_century:
            return None, found.ambiguity(None)
    if not evenly_spaced:
        _refuse_year_last(numbers, decimal)
    return None, ""


def _is_year(numbers: Any) -> Bools:
    return np.asarray((numbers >= _YEARS.start) & (numbers < _YEARS.stop))


def _as_integers(numbers: Floats, decimals: int) -> Ints | None:
    """Return the numbers without their point, if they have no more than so many decimals."""
    if (
        np.abs(numbers).max() > 1e9
        or np.abs(numbers.round(decimals) - numbers).max() > _FLOAT32_TOLERANCE
    ):
        return None
    return np.asarray(np.rint(numbers * 10**decimals), dtype=np.intp)


@dataclass(frozen=True)
class _SplitCodes:
    """Sorted numbers, split before their last ``digits`` digits."""

    numbers: Floats
    year: Ints
    period: Ints
    digits: int
    decimal: bool

    @property
    def max_period(self) -> int:
        return int(self.period.max())

    @property
    def step(self) -> float:
        """The median step within a year."""
        steps = np.diff(self.period)[np.diff(self.year) == 0]
        return float(np.median(steps)) if len(steps) else np.inf

    @property
    def restarts(self) -> bool:
        """Whether the periods count up to the last, and start again at 1 in the next year."""
        new_years = (
            (np.diff(self.year) == 1)
            & (self.period[:-1] == self.max_period)
            & (self.period[1:] == 1)
        )
        return bool(new_years.any()) and self.step == 1

    @property
    def are_months_of_one_year(self) -> bool:
        return self.digits == 2 and np.ptp(self.year) == 0 and self.max_period <= 12

    @property
    def may_lack_a_century(self) -> bool:
        """Whether the years may have two digits, as in 1012 and 1101.

        A one-digit period is weak evidence, so it takes three years to count.
        """
        years = np.unique(self.year)
        short = years[0] >= 0 and years[-1] < 100 and len(years) > (2 if self.digits == 1 else 1)
        return bool(short and self.restarts and self.max_period in (4, 12, 52, 53))

    def detect_format(self) -> tuple[CodeFormat | None, str]:
        self._refuse_lost_zeros()
        per_year = self._per_year()
        if per_year is None:
            return None, self.ambiguity(None) if self._look_like_codes() else ""
        code_format = CodeFormat(
            Calendar.of(per_year, self.year, self.period), self.digits, self.decimal
        )
        return code_format, self.ambiguity(code_format) if self._is_ambiguous(code_format) else ""

    def _is_ambiguous(self, code_format: CodeFormat) -> bool:
        """Whether a year may as well have another number of periods."""
        per_year = code_format.calendar.per_year
        if np.ptp(self.year) == 0 or np.ptp(self.period) == 0:
            return False
        if per_year not in _USUAL_FREQUENCIES[self.digits]:
            return True
        uneven = len(np.unique(np.diff(code_format.count(self.numbers)))) > 1
        return uneven and self.max_period < per_year and (self.restarts or self.max_period <= 4)

    def _per_year(self) -> int | None:
        """Return the number of periods in a year, if a calendar explains the codes."""
        if self.period.min() < 1:
            return None
        if self.restarts and self.max_period in (2, 4):
            return self.max_period
        # Some years have a 53rd week or a 366th day.
        frequencies = [
            size
            for size in _USUAL_FREQUENCIES[self.digits]
            if self.max_period <= size + (size >= 52)
        ]
        if not frequencies:
            return None
        if frequencies[0] == 12:
            return 12 if self.digits == 2 or self.step == 1 else None
        years = np.unique(self.year)
        if self.decimal:
            # Otherwise they are fractions of a year.
            convincing = self.step == 1 and len(years) > 1
        elif frequencies[0] == 4:
            # Stata's and R's day counts have five digits too, but would skip most "years".
            convincing = int(np.ptp(years)) < 5 * len(years)
        else:
            convincing = len(years) > 1 and (frequencies[0] == 365 or self.step <= 4)
        return frequencies[0] if convincing else None

    def _look_like_codes(self) -> bool:
        """Whether the same few endings recur each year, as in the terms 201010, 201020, 201110."""
        recur = 1 < len(np.unique(self.period)) < len(self.period)
        few = self.max_period <= (4 if self.decimal or self.digits == 1 else 53)
        return recur and (few or self.restarts)

    def _refuse_lost_zeros(self) -> None:
        """Refuse months typed as 2010.1 to 2010.12, which sort as .10, .11, .12, .20, ..., .90."""
        period = self.period
        typed = (period >= 10) & ((period <= 53) | (period % 10 == 0))
        if self.decimal and self.digits == 2 and typed.all() and {11, 90} <= set(period.tolist()):
            year = self.year[period == 11][0]
            raise UnknownOrderError(
                f"its periods have no leading zero, so as numbers {year}.1 equals {year}.10 and "
                f"{year}.11 comes before {year}.9; write {year}.01"
            )

    def ambiguity(self, code_format: CodeFormat | None) -> str:
        """Say how the step into a new year is read, and how to make the codes unambiguous."""
        at = int(np.diff(self.year).argmax())
        pair = self.numbers[at : at + 2].round(self.digits)
        first, second = (f"{one:.{self.digits * self.decimal}f}" for one in pair)
        if code_format is None:
            apart = f"{pair[1] - pair[0]:g}"
            reading = "look like a year and a period, but are taken as plain numbers"
        else:
            unit, gap = code_format.calendar.unit, int(np.diff(code_format.count(pair))[0])
            apart = f"{gap} {unit.removesuffix('s') if gap == 1 else unit}"
            reading = f"are ambiguous, and are read as a year and its {unit}"
        return (
            f"The time codes {reading}, which puts {second} {apart} after {first}. To be "
            'explicit, write the periods as "2010q1", "2010m1", "2010w1" or "2010h1", or number '
            "them consecutively."
        )


def _refuse_year_last(numbers: Floats, decimal: bool) -> None:
    """Refuse 12010, 22010, ... 12011, and 31012010, which sort by their month or day."""
    codes = _as_integers(numbers, 4 * decimal)
    if codes is None:
        return
    front, year = np.divmod(codes, 10_000)
    years, falls = np.unique(year), np.diff(year) < 0
    plausible = years[0] >= 1900 and years[-1] <= 2100 and np.ptp(years) < 2 * len(years)
    if plausible and front.min() >= 1 and front.max() <= 3112 and falls.any():
        at = int(falls.argmax())
        raise UnknownOrderError(
            f"{plain(numbers[at])} and {plain(numbers[at + 1])} seem to end in their year, so as "
            "numbers they are out of order; put the year first"
        )
