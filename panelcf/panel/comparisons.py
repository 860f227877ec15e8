"""Comparisons in a formula, which pandas alone would get wrong in silence.

It reads a comparison with a missing value as False, and puts "2001m10" before "2001m7".
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from panelcf._text import listed
from panelcf._types import Bools, Floats, Ints
from panelcf.errors import PanelError
from panelcf.reading import order_periods

_MOST_UNKNOWN = 6


class Comparisons:
    """Evaluates code that compares values, one per row of a panel.

    Attributes
    ----------
    undated : (n,) bool
        The rows of units with no date to compare with time, which is read as one that never comes.
    unending : (n,) bool
        Those of them on which a comparison holds for want of that date.
    """

    def __init__(self, unit: Ints, period: Ints) -> None:
        self._unit, self._period = unit, period
        self.undated, self.unending = np.zeros((2, len(unit)), dtype=bool)
        self._unknown: dict[int, Bools] = {}
        self._flipped: set[int] = set()

    def settle(self, evaluate: Callable[[], Any]) -> tuple[Any, Bools]:
        """Return the code's values, and the rows on which an unknown comparison decides them."""
        values = evaluate()
        gaps = {key: rows for key, rows in self._unknown.items() if rows.any()}
        doubtful = np.any([np.zeros(len(self._unit), dtype=bool), *gaps.values()], axis=0)
        if len(gaps) > _MOST_UNKNOWN or not isinstance(values, pd.Series):
            return values, doubtful
        changes = np.zeros_like(doubtful)
        for flips in list(product((False, True), repeat=len(gaps)))[1:]:
            self._flipped = {key for key, flip in zip(gaps, flips, strict=True) if flip}
            changes |= evaluate().to_numpy() != values.to_numpy()
        return values, doubtful & changes

    def __call__(self, key: int, name: str, left: Any, right: Any, fill: Any = None) -> Any:
        """Apply the operator ``name``; ``fill`` is the user's answer where it is unknown."""
        compare, n = getattr(operator, name), len(self._unit)
        if (n,) not in (np.shape(left), np.shape(right)) or max(map(np.ndim, (left, right))) > 1:
            return compare(left, right)
        left, right = _comparable(left, right, by_order=name not in ("eq", "ne"))
        result = np.array(compare(left, right), dtype=bool)
        unknown = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
        if not unknown.any():
            return pd.Series(result)
        if fill is not None:
            return pd.Series(np.where(unknown, bool(fill), result))
        undated = (self._unit >= 0) & ~np.isin(self._unit, self._unit[~unknown])
        if undated.any() and (direction := self._direction(_gap(left, right))):
            result[undated] = holds = compare(-direction, 0)
            self.undated |= undated
            self.unending |= undated & holds
            unknown = unknown & ~undated
        self._unknown[key] = unknown
        return pd.Series(result ^ (unknown & (key in self._flipped)))

    def _direction(self, gap: Floats) -> int:
        """Return 1 if ``gap`` is time less each unit's date, -1 if the reverse, and otherwise 0."""
        rows = np.flatnonzero(~np.isnan(gap) & (self._unit >= 0) & (self._period >= 0))
        rows = rows[np.lexsort((self._period[rows], self._unit[rows]))]
        within = np.diff(self._unit[rows]) == 0
        steps, period = pd.Series(np.diff(gap[rows])[within]), self._period[rows]
        same_periods = steps.groupby([period[:-1][within], period[1:][within]])
        if (same_periods.max() - same_periods.min()).max() > 1e-9 * steps.abs().max():
            return 0
        return int((steps > 0).any()) - int((steps < 0).any())


def _comparable(left: Any, right: Any, by_order: bool) -> tuple[Any, Any]:
    """Return both sides in types that compare as the user means."""
    sides = [pd.Series(one) if np.ndim(one) else one for one in (left, right)]
    if all(np.asarray(one).dtype.kind in "iufb" and not _is_categorical(one) for one in sides):
        return sides[0], sides[1]
    kinds = [pd.api.types.infer_dtype(_distinct(one)) for one in sides]
    sides = [_as_dates(one, kind) for one, kind in zip(sides, kinds, strict=True)]
    if any(kind in ("integer", "floating", "mixed-integer-float") for kind in kinds):
        numbers = [_as_numbers(one) for one in sides]
        if all(one is not None for one in numbers):
            return numbers[0], numbers[1]
        if "string" in kinds:
            text = _distinct(sides[kinds.index("string")])
            raise PanelError(
                f"The formula compares numbers with text, such as {listed(text)}. Write both "
                "sides in the same form."
            )
    declared = any(getattr(getattr(one, "dtype", None), "ordered", False) for one in sides)
    if by_order and kinds == ["string", "string"] and not declared:
        return _in_order(*sides)
    if all(map(_is_categorical, sides)):
        return _on_common_categories(*sides)
    left, right = (_plain(one) if "string" not in kinds else one for one in sides)
    return left, right


def _is_categorical(side: Any) -> bool:
    return isinstance(getattr(side, "dtype", None), pd.CategoricalDtype)


def _distinct(side: Any) -> pd.Series:
    return pd.Series(side.dropna().unique() if np.ndim(side) else [side]).astype(object)


def _plain(side: Any) -> Any:
    """Return categories of dates, say, as the dates themselves."""
    if _is_categorical(side):
        return pd.Series(side.cat.categories).reindex(side.cat.codes).reset_index(drop=True)
    return side


def _as_dates(side: Any, kind: str) -> Any:
    """Unbox a column of periods or dates, which then compares with text and with timestamps."""
    if kind not in ("period", "date"):
        return side
    if not np.ndim(side):
        return pd.Timestamp(side) if kind == "date" else side
    boxed = side.astype(object)
    return pd.to_datetime(boxed) if kind == "date" else pd.Series(pd.PeriodIndex(boxed))


def _as_numbers(side: Any) -> Any:
    if isinstance(side, pd.Series) and side.dtype.kind != "O":
        return side if side.dtype.kind in "iufb" else None
    try:
        return pd.to_numeric(side.astype(object) if np.ndim(side) else side)
    except (TypeError, ValueError):
        return None


def _on_common_categories(left: pd.Series, right: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Give one side the other's categories if they hold its own, as for a period and a date."""
    wide, narrow = sorted((left, right), key=lambda one: -len(one.cat.categories))
    if narrow.cat.categories.isin(wide.cat.categories).all() and wide.cat.ordered:
        left, right = (one.astype(object).astype(wide.dtype) for one in (left, right))
        return left, right
    return _plain(left), _plain(right)


def _in_order(left: Any, right: Any) -> tuple[Any, Any]:
    """Return text periods as their places in time."""
    spellings = pd.concat([_distinct(left), _distinct(right)]).drop_duplicates()
    try:
        codes = order_periods(spellings).codes
    except PanelError:
        raise PanelError(
            f"The formula asks which of {listed(spellings)} comes first, but this text has no "
            "known order. Convert it to numbers, dates or an ordered categorical."
        ) from None
    place = dict(zip(spellings, np.where(codes < 0, np.nan, codes), strict=True))
    left, right = (
        one.astype(object).map(place).astype(float) if np.ndim(one) else place[one]
        for one in (left, right)
    )
    return left, right


def _gap(left: Any, right: Any) -> Floats:
    """Return ``left - right``, in ranks for what is not a number; NaN if there is no order."""
    n = max(np.size(left), np.size(right))
    sides = [one if np.ndim(one) else pd.Series([one] * n) for one in (left, right)]
    sides = [one.dt.total_seconds() if one.dtype.kind == "m" else one for one in sides]
    if all(one.dtype.kind in "iuf" for one in sides):
        return np.asarray(sides[0].to_numpy(float) - sides[1].to_numpy(float))
    both = pd.concat(sides, ignore_index=True)
    if not _is_categorical(both) and pd.api.types.infer_dtype(both) == "string":
        try:
            return _gap(*_in_order(*sides))
        except PanelError:
            return np.full(n, np.nan)
    codes = pd.factorize(both, sort=True)[0]
    ranks = np.where(codes < 0, np.nan, codes)
    return np.asarray(ranks[:n] - ranks[n:])
