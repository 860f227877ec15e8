"""Axes that carry the user's periods and units."""

from collections.abc import Iterable

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import Formatter, Locator, MaxNLocator, ScalarFormatter

from panelcf._text import words
from panelcf._types import Floats
from panelcf.output.plots.style import literal

_LONGEST_LABEL = 28


def time_axis(ax: Axes, periods: pd.Index) -> Floats:
    """Put periods on the horizontal axis, and return where each stands.

    Numbers and dates stand at their own values, so that a user can add to the plot by label.
    """
    if isinstance(periods, pd.DatetimeIndex) and len(periods) > 3:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        return np.asarray(dates.date2num(periods.tz_localize(None)))  # type: ignore[no-untyped-call]
    if periods.dtype.kind in "iuf":
        at = periods.to_numpy(dtype=float)
        steps = np.diff(at)
        # Codes such as 200412, 200501 are numbers only in form.
        if not len(steps) or 0 < steps.max() <= 20 * np.median(steps):
            whole = bool((at % 1 == 0).all())
            ticks = MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10], min_n_ticks=1)
            numbers = ScalarFormatter(useOffset=False)
            numbers.set_scientific(False)
            ax.xaxis.set_major_locator(ticks)
            ax.xaxis.set_major_formatter(numbers)
            return at
    return label_axis(ax, periods)


def short_labels(labels: Iterable[object]) -> list[str]:
    """Write labels for ticks, without the middle of a long one."""
    half = _LONGEST_LABEL // 2
    return [
        literal(text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}")
        for text in map(words, labels)
    ]


def label_axis(ax: Axes, labels: Iterable[object], *, upright: bool = False) -> Floats:
    """Put labels at 0, 1, 2, ..., showing as many as there is room for, and return the places."""
    texts, axis = short_labels(labels), ax.yaxis if upright else ax.xaxis
    axis.set_major_locator(_Thinned(ax, texts, upright))
    axis.set_major_formatter(_Texts(texts))
    return np.arange(len(texts), dtype=float)


class _Thinned(Locator):
    """Ticks every so many labels, chosen when the size of the Axes is known."""

    def __init__(self, ax: Axes, texts: list[str], upright: bool) -> None:
        self._ax, self._count, self._upright = ax, len(texts), upright
        font = FontProperties(
            size=mpl.rcParams["ytick.labelsize" if upright else "xtick.labelsize"]
        )
        ems = 1.1 if upright else 0.62 * max(map(len, texts)) + 1
        self._inches = ems * font.get_size_in_points() / 72

    def __call__(self) -> list[float]:
        ax = self._ax
        low, high = sorted(ax.get_ylim() if self._upright else ax.get_xlim())
        length = (ax.bbox.height if self._upright else ax.bbox.width) / ax.figure.dpi
        step = max(int(np.ceil((high - low) * self._inches / length)), 1)
        return [float(at) for at in range(0, self._count, step) if low <= at <= high]


class _Texts(Formatter):
    def __init__(self, texts: list[str]) -> None:
        self._texts = texts

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._texts[round(x)] if 0 <= round(x) < len(self._texts) else ""
