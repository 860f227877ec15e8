"""Put time in chronological order, whether it is given in one column or in several."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.text import quoted
from panelcf.errors import PanelError, warn
from panelcf.io.column_types import MISSING_VALUE_MARKERS
from panelcf.io.time_axis import (
    TimeAxis,
    calendar_steps,
    count_axis,
    date_axis,
    number_axis,
    uneven_gaps,
    usual_gap,
)
from panelcf.io.time_codes import PERIOD_NAMES, UnknownOrderError
from panelcf.io.time_text import MONTHS, text_axis

_PERIOD_UNITS = {"Y": "years", "A": "years", "Q": "quarters", "M": "months", "W": "weeks"}
#: How a column's name, or the letters in its values, tell the number of periods in a year.
_FREQUENCY_NAMES = {
    2: "h|s|hy|half|halfyear|sem|semester",
    4: "q|qr|qt|qtr|qrt|qrtr|quart|quarter",
    12: "m|mo|mon|mth|mnth|month",
    52: "w|wk|week|isoweek|epiweek",
}
_NUMBERED = re.compile(r"([a-z]*)[ _.]?(\d+)(?:\.0*)?(?:st|nd|rd|th)? ?([a-z]*)")
_MULTICOLUMN_ADVICE = (
    "Time in several columns is [year, quarter], with a month, week or half in place of the "
    "quarter, or [year, month, day]."
)


@dataclass(frozen=True)
class Periods:
    """The distinct periods of a time column, earliest first.

    Attributes
    ----------
    codes : ndarray of intp
        For each row, its period's place in `labels`, or -1 if the period is missing.
    labels : pandas.Index
        The periods as the user wrote them.
    positions : ndarray of float
        For each period, its place on a numeric time axis, for trends.
    note : str or None
        A sentence on the spacing, if it is uneven.
    steps : ndarray of intp, or None
        For each period, how many regular steps it lies after the first, if there is such a step.
    place, label, ambiguity
        As in `TimeAxis`.
    """

    codes: NDArray[np.intp]
    labels: pd.Index
    positions: NDArray[np.float64]
    note: str | None
    steps: Ints | None = None
    place: Callable[[Floats], Floats] | None = None
    label: Callable[[Floats], Any] | None = None
    ambiguity: str = ""


def order_periods(values: pd.Series) -> Periods:
    """Order the periods in `values` by time, never by the alphabet.

    Two spellings of one period, such as "2001Q3" and "2001q3", share a code.

    Raises
    ------
    PanelError
        If the order cannot be known.
    """
    column = "The time column" + ("" if values.name is None else f' "{values.name}"')
    try:
        codes, distinct = _factorize(values)
    except (TypeError, NotImplementedError):
        raise PanelError(
            f"{column} holds lists or other containers. Give one number or date per row."
        ) from None
    present = _is_present(distinct)
    labels = distinct[present].rename(values.name)
    if not len(labels):
        return Periods(np.full(len(values), -1, dtype=np.intp), labels, np.zeros(0), None)

    try:
        if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
            axis = _declared_axis(labels, values.dtype.categories)
        else:
            axis = _infer_axis(labels)
    except UnknownOrderError as reason:
        raise PanelError(
            f"{column} cannot be put in chronological order: {reason}. Correct the value, or "
            'convert the column, as in pd.to_datetime(column, format="%d/%m/%Y") or '
            "pd.Categorical(column, categories=[first, ..., last], ordered=True)."
        ) from None

    _, first, ranks = np.unique(axis.keys, return_index=True, return_inverse=True)
    # The extra last entry is where the code -1 lands.
    recode = np.full(len(distinct) + 1, -1, dtype=np.intp)
    recode[:-1][present] = ranks
    labels, positions = labels[first], axis.positions[first].astype(np.float64)
    note = _spacing_note(labels, positions, axis.unit)
    steps = calendar_steps(positions, axis.unit)
    return Periods(
        codes=recode[codes],
        labels=labels,
        positions=positions,
        note=note,
        steps=steps,
        place=axis.place,
        label=axis.label,
        ambiguity=axis.ambiguity,
    )


def _factorize(values: pd.Series) -> tuple[NDArray[np.intp], pd.Index]:
    codes, found = values.factorize()
    distinct = cast("pd.Index", found)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories.take(distinct.codes)
    return codes, distinct


def _is_present(distinct: pd.Index) -> Bools:
    """False for text that stands for a missing value, and for a NaN inside an Arrow column."""
    if distinct.dtype.kind == "f":
        return np.asarray(~np.isnan(distinct.to_numpy(dtype=float, na_value=np.nan)))
    if distinct.dtype.kind not in "OU" or isinstance(distinct, pd.PeriodIndex):
        return ~np.asarray(distinct.isna())
    return np.array(
        [
            not (isinstance(v, str) and v.strip() in MISSING_VALUE_MARKERS)
            for v in distinct.tolist()
        ],
        dtype=bool,
    )


def _infer_axis(labels: pd.Index) -> TimeAxis:
    if not isinstance(labels.dtype, np.dtype | pd.PeriodDtype | pd.DatetimeTZDtype):
        labels = pd.Index(labels.tolist())
    elif labels.dtype == object:
        labels = pd.Index(labels.tolist(), tupleize_cols=False)

    if isinstance(labels, pd.DatetimeIndex):
        return date_axis(labels)
    if isinstance(labels, pd.PeriodIndex):
        unit = _PERIOD_UNITS.get(labels.freqstr.partition("-")[0], "")
        ordinals: Any = labels.year if unit == "years" else labels.astype("int64")
        start, origin = labels[0], ordinals[0]
        return replace(
            count_axis(ordinals, unit),
            label=lambda positions: [start + int(at - origin) // start.freq.n for at in positions],
        )
    if isinstance(labels, pd.TimedeltaIndex):
        return TimeAxis(labels.to_numpy(), labels.to_numpy() / np.timedelta64(1, "D"), "days")
    if labels.dtype.kind == "b":
        return count_axis(labels)
    if labels.dtype.kind in "iuf":
        numbers = labels.to_numpy()
        if np.isinf(numbers).any():
            raise UnknownOrderError("it has an infinite value")
        return number_axis(numbers)
    # Dates, decimals and mixtures all print in a form that the text reader knows.
    return text_axis([str(label).strip() for label in labels.tolist()])


def _declared_axis(labels: pd.Index, categories: pd.Index) -> TimeAxis:
    """Follow an ordered categorical, unless its order is an accident of the alphabet."""
    declared = count_axis(categories.get_indexer(labels))
    try:
        natural = _infer_axis(labels)
    except UnknownOrderError:
        return declared
    order = np.argsort(declared.keys)
    keys, texts = natural.keys[order], [str(label) for label in labels[order]]
    if (keys[1:] > keys[:-1]).all():
        return natural
    is_alphabetical = texts == sorted(texts) and natural.keys.size == np.unique(keys).size
    return natural if is_alphabetical or natural.unit else declared


def _spacing_note(labels: pd.Index, positions: NDArray[np.float64], unit: str) -> str | None:
    uneven = uneven_gaps(positions)
    if not uneven.any():
        return None
    at = int(uneven.argmax())
    start, end = (str(label).removesuffix(" 00:00:00") for label in labels[at : at + 2])
    gap = positions[at + 1] - positions[at]
    length = f"{gap:g} {unit.removesuffix('s') if gap == 1 else unit}".strip()
    return (
        f"The periods are unevenly spaced: the step from {start} to {end} is {length}, where the "
        f"usual step is {usual_gap(positions):g}. Event time counts periods, whatever their length."
    )


def join_periods(parts: Sequence[pd.Series], example: Sequence[pd.Series]) -> pd.Series:
    """Return periods for quarters and months, dates for days, and otherwise text as in "2010w07".

    A row that lacks any part is missing. The same columns of `example` show how long a period is.

    Raises
    ------
    PanelError
        If the columns are not a year and the periods within it.
    """
    if len(parts) > 3:
        raise PanelError(f"index gives {len(parts)} columns for time. {_MULTICOLUMN_ADVICE}")
    year = _parse_part(parts[0], "a four-digit year", 1000, 9999)
    if len(parts) == 3:
        return _join_dates(year, months=parts[1], days=parts[2])
    per_year = _periods_per_year(example[1])
    most = 53 if per_year == 52 else per_year
    period = _parse_part(parts[1], f"one of the {PERIOD_NAMES[per_year]} 1 to {most}", 1, most)
    if per_year in (4, 12):
        counts = (year - 1970) * per_year + period - 1
        ordinals = counts.fillna(0).to_numpy(np.int64, copy=True)
        ordinals[counts.isna()] = pd.NaT.value
        dtype = pd.PeriodDtype("Q" if per_year == 4 else "M")
        return pd.Series(pd.arrays.PeriodArray(ordinals, dtype=dtype))
    letter, spec = ("w", "02.0f") if per_year == 52 else ("h", ".0f")
    codes = 100 * year + period
    distinct = codes.dropna().unique()
    return codes.map({code: f"{code // 100:.0f}{letter}{code % 100:{spec}}" for code in distinct})


def _join_dates(year: pd.Series, months: pd.Series, days: pd.Series) -> pd.Series:
    month = _parse_part(months, "one of the months 1 to 12", 1, 12)
    fields = pd.DataFrame({"year": year, "month": month, "day": _parse_part(days, "a day", 1, 31)})
    known = fields.dropna().astype(int)
    dates = pd.to_datetime(known, errors="coerce")
    if dates.hasnans:
        invalid = "-".join(map(str, known[dates.isna()].iloc[0]))
        raise PanelError(f"The time columns give {invalid}, which is not a date. Correct it.")
    return dates.reindex(fields.index)


def _parse_label(label: object) -> tuple[float | None, str]:
    """Return the number in a label such as 3, "Q3" or "March", if it has one, and its letters."""
    text = str(label).strip()
    if text in MISSING_VALUE_MARKERS:
        return np.nan, ""
    if (month := MONTHS.get(text.lower().removesuffix("."))) is not None:
        return month, "month"
    found = _NUMBERED.fullmatch(text.lower())
    return (int(found[2]), found[1] + found[3]) if found else (None, "")


def _parse_part(column: pd.Series, what: str, low: int, high: int) -> pd.Series:
    codes, labels = column.factorize()
    numbers = [_parse_label(label)[0] for label in labels]
    for label, number in zip(labels, numbers, strict=True):
        if number is None or number < low or number > high:
            raise PanelError(
                f'The time column "{column.name}" has {quoted(label)}, which is not {what}. '
                f"{_MULTICOLUMN_ADVICE}"
            )
    return pd.Series(np.array([*numbers, np.nan], dtype=float)[codes])


def _periods_per_year(column: pd.Series) -> int:
    """Infer the frequency from the letters in the values, the column's name or its maximum."""
    read = [_parse_label(label) for label in column.dropna().unique()]
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column.name)).lower()
    for words in ({letters for _, letters in read}, re.findall("[a-z]+", name)):
        matches = [
            n
            for n, pattern in _FREQUENCY_NAMES.items()
            if any(re.fullmatch(pattern, w) for w in words)
        ]
        if len(matches) == 1:
            return matches[0]
    numbers = {number for number, _ in read if number is not None and not np.isnan(number)}
    last = int(max(numbers, default=0))
    if last in (*_FREQUENCY_NAMES, 53) and (last > 4 or len(numbers) == last):
        if last <= 4:
            warn(
                f'The time column "{column.name}" runs from 1 to {last}, and is read as '
                f'{PERIOD_NAMES[last]}. To be explicit, rename it "quarter", "month", "week" or '
                '"half".'
            )
        return min(last, 52)
    raise PanelError(
        f'Neither the name of the time column "{column.name}" nor its values show how many periods '
        'a year has. Rename it "quarter", "month", "week" or "half". For other periods, number '
        "them consecutively in one column."
    )
