"""Read a treatment indicator, or advise on the formula term that would make one."""

import keyword
import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panelcf._utils.arrays import Bools
from panelcf.errors import PanelError, warn
from panelcf.io.column_types import MISSING_VALUE_MARKERS
from panelcf.io.periods import order_periods

_STATUS_WORDS = {
    **dict.fromkeys(("true", "t", "yes", "y", "on", "treated", "treatment"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "off", "untreated", "not treated", "control"), 0.0),
}
# Stata's numlabel and haven's as_factor put the number before the label.
_NUMBERED = re.compile(r"\[([01])\] .*|([01])\. .*")
_NEGATION = re.compile(r"(?:no|not|non|un|without)[-_ ]?")
# "None" may well be the label of the untreated.
_MISSING = MISSING_VALUE_MARKERS - {"None"}


def as_treatment(values: pd.Series, name: str, time: pd.Series) -> NDArray[np.float64]:
    """Return the treatment status of each row as 0, 1 or NaN, in a new array.

    `name` is the treatment as written in the formula. `time` serves to recognise a column of
    adoption dates.

    Raises
    ------
    PanelError
        If the values are not a yes or no. The message shows a formula term that is.
    """
    if values.dtype.kind in "biuf":
        status = np.array(values.to_numpy(dtype=np.float64, na_value=np.nan))
    else:
        status = _from_labels(values, name, time)
    invalid = (status != 0) & (status != 1) & ~np.isnan(status)
    if invalid.any():
        advice = _advise_on_numbers(status, _formula_name(name), time)
        raise PanelError(f"{_describe_invalid(values, name, invalid)} {advice}")
    return status


def _from_labels(values: pd.Series, name: str, time: pd.Series) -> NDArray[np.float64]:
    try:
        codes, distinct = values.factorize()
    except (TypeError, NotImplementedError):
        raise PanelError(
            f'The treatment "{name}" holds lists or other containers. Give one 0 or 1 per row.'
        ) from None
    labels = distinct.tolist()
    statuses = [_status_of(label) for label in labels]
    if None in statuses:
        pair = _status_of_label_pair(values, labels, name)
        statuses = [pair.get(label, known) for label, known in zip(labels, statuses, strict=True)]
    if None in statuses:
        unknown = np.array([status_value is None for status_value in statuses] + [False])
        advice = _advise_on_labels(labels, statuses, _formula_name(name), time)
        raise PanelError(f"{_describe_invalid(values, name, unknown[codes])} {advice}")
    status: NDArray[np.float64] = np.array([*statuses, np.nan], dtype=np.float64)[codes]
    return status


def _status_of(label: object) -> float | None:
    text = str(label).strip()
    if text in _MISSING:
        return np.nan
    if numbered := _NUMBERED.fullmatch(text):
        return float(numbered[1] or numbered[2])
    try:
        return float(text)
    except ValueError:
        return _STATUS_WORDS.get(text.lower())


def _status_of_label_pair(values: pd.Series, labels: list[Any], name: str) -> dict[Any, float]:
    """Map two custom labels to 0 and 1, if a negation or their order shows which is treated."""
    dtype = values.dtype
    is_ordered = isinstance(dtype, pd.CategoricalDtype) and bool(dtype.ordered)
    if isinstance(dtype, pd.CategoricalDtype) and is_ordered:
        labels = dtype.categories.tolist()
    labels = [label for label in labels if str(label).strip() not in _MISSING]
    if len(labels) != 2 or not all(isinstance(label, str) for label in labels):
        return {}
    for low, high in (labels, labels[::-1]):
        off, on = low.strip().lower(), high.strip().lower()
        if off.endswith(on) and _NEGATION.fullmatch(off.removesuffix(on)):
            return {low: 0.0, high: 1.0}
    low, high = labels
    contradicted = _status_of(low) == 1 or _status_of(high) == 0 or re.match(r"(?i)no[tn]?\b", high)
    if not is_ordered or contradicted or _are_periods(labels):
        return {}
    # pandas reads a labelled Stata column into categories ordered by the numbers behind them.
    warn(
        f'The treatment "{name}" is read by the order of its categories: "{low}" is untreated and '
        f'"{high}" is treated. To be explicit, write I({_formula_name(name)} == "{high}").'
    )
    return {low: 0.0, high: 1.0}


def _are_periods(labels: list[Any]) -> bool:
    try:
        order_periods(pd.Series(labels))
    except PanelError:
        return False
    return True


def _formula_name(name: object) -> str:
    """`name` as a formula must spell it."""
    text = str(name)
    is_plain = text.isidentifier() and not keyword.iskeyword(text)
    return text if is_plain or re.fullmatch(r"`.*`|[\w.]+\(.*\)", text) else f"`{text}`"


def _time_name(time: pd.Series) -> str:
    return "time" if time.name is None else _formula_name(time.name)


def _describe_invalid(values: pd.Series, name: str, invalid: Bools) -> str:
    row, count = int(invalid.argmax()), int(invalid.sum())
    value = values.iloc[row]
    shown = f'"{value}"' if isinstance(value, str) else str(value).removesuffix(".0")
    label = values.index[row : row + 1].tolist()[0]
    others = f" ({count:,} rows have such values)" if count > 1 else ""
    return f'The treatment "{name}" must be 0 or 1, but row {label!r} has {shown}{others}.'


def _advise_on_labels(
    labels: list[Any], statuses: list[float | None], term: str, time: pd.Series
) -> str:
    unknown = [
        label for label, status_value in zip(labels, statuses, strict=True) if status_value is None
    ]
    if any(_are_periods([label]) for label in unknown[:20]):
        convert = "convert it and the time column to dates, then " * isinstance(unknown[0], str)
        return (
            f"If it is the date of adoption, {convert}write I({_time_name(time)} >= {term}), with "
            "a missing date for units that are never treated."
        )
    if any(status_value is not None and status_value > 1 for status_value in statuses):
        return (
            "Make it a column of numbers, with missing values for never. Then write "
            f"I({_time_name(time)} >= {term}) for a period of adoption, "
            f"or I({term} > 0) for a dose."
        )
    if 0 in statuses and 1 in statuses:
        return "Correct these values, or make them missing."
    listing = ", ".join(f'"{label}"' for label in labels[:5]) + ", ..." * (len(labels) > 5)
    return f'Say which of {listing} means treated, as in I({term} == "{labels[-1]}").'


def _advise_on_numbers(status: NDArray[np.float64], term: str, time: pd.Series) -> str:
    levels = np.sort(pd.unique(status[~np.isnan(status)]))
    dose = (
        f"If it is a dose, write I({term} > 0) to compare any dose with none; then "
        f'res.effects(project="{term}") gives the effect of a unit of it.'
    )
    dates = levels[np.isfinite(levels) & (levels > 0)]
    looks_like_years = bool(((dates >= 1800) & (dates < 2200)).any() and (dates % 1 == 0).all())
    if levels.tolist() in ([1, 2], [-1, 1]):
        low, high = (f"I({term} == {level:g})" for level in levels)
        return f"Say which value means treated: write {low} or {high}."

    finite = levels[np.isfinite(levels)]
    if len(finite) > 3 and finite[0] < -1 and (finite % 1 == 0).all() and not looks_like_years:
        return (
            f"If it is event time, write I({term} >= 0), or I({term} >= 1) if 1 is the first "
            "treated period; a missing or infinite value throughout means never treated."
        )
    advice = []
    if looks_like_years or _are_times(dates, time):
        adopted = f"{_time_name(time)} >= {term}"
        # Every period is at or after a never-treated code of 0.
        adopted = f"({adopted}) & ({term} > 0)" if levels[0] <= 0 else adopted
        never = f"{levels[0]:g}" if levels[0] <= 0 else "a missing value"
        advice.append(
            f"If it is the period of adoption, write I({adopted}); {never} means never treated."
        )
    if not (looks_like_years and dates.min() >= 1800):
        advice.append(dose)
    if len(levels) == 3 and {0, 1} < set(levels.tolist()):
        code = next(level for level in levels if level not in (0, 1))
        advice.append(f"If {code:g} stands for a missing value, replace it with one.")
    return " ".join(advice)


def _are_times(numbers: NDArray[np.float64], time: pd.Series) -> bool:
    """Whether most of `numbers` are periods of the panel, or whole numbers between them."""
    periods = pd.to_numeric(pd.Series(time.dropna().unique()).astype(str), errors="coerce").dropna()
    if periods.empty or not len(numbers):
        return False
    between = (numbers >= periods.min()) & (numbers <= periods.max()) & (numbers % 1 == 0)
    return bool((between | np.isin(numbers, periods)).mean() >= 0.5)
