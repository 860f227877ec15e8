"""The latent part of a model: its factors, its loadings and the candidates for it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from panelcf.output.plots.axes import label_axis, time_axis
from panelcf.output.plots.style import BLUE, GREY, MARKS, RED, finish, points, reference

_GROUPS = {False: ("Never treated", "0.5", "o"), True: ("Ever treated", BLUE, "^")}


def factors(ax: Axes, frame: pd.DataFrame) -> None:
    """Draw the factors over time."""
    at = time_axis(ax, frame.index)
    for mark, (k, path) in zip(MARKS, frame.items(), strict=False):
        ax.plot(at, path, color=mark.color, ls=mark.dash, lw=1.3, label=f"Factor {k}")
    reference(ax)
    finish(ax)


def loadings(ax: Axes, frame: pd.DataFrame) -> None:
    """Draw the loadings on one factor or two, apart for the ``treated`` units."""
    treated = frame["treated"].to_numpy()
    x, single = frame.iloc[:, 0].to_numpy(), frame.shape[1] == 2
    # Multiples of the golden ratio spread a strip's points evenly, the same way each time.
    strip = treated + 0.5 * ((np.arange(len(x)) * 0.618034 + 0.5) % 1 - 0.5)
    y = strip if single else frame.iloc[:, 1].to_numpy()
    keys, layers = [], 1 + int(min(treated.sum(), (~treated).sum())) // 100
    for status in sorted(set(treated.tolist()), key=lambda one: -np.sum(treated == one)):
        (label, color, marker), own = _GROUPS[status], treated == status
        size = float(np.clip(60 / np.sqrt(own.sum()), 2, 5))
        style: dict[str, Any] = {"color": color, "marker": marker, "ls": ""}
        style["mfc"] = color if status else "none"
        # Large groups alternate in layers, so that neither buries the other.
        for layer, part in enumerate(np.array_split(np.flatnonzero(own), layers)):
            ax.plot(x[part], y[part], ms=size, mew=size / 5, zorder=2 + layer / layers, **style)
        keys.append(Line2D([], [], ms=5, label=label, **style))
    if single:
        ax.set_yticks([0, 1], [label for label, _, _ in _GROUPS.values()])
        ax.set_ylim(-0.6, 1.6)
    else:
        finish(ax, keys=keys)


def candidates(ax: Axes, frame: pd.DataFrame, series: pd.Series) -> None:
    """Draw each candidate's score, in one line for each label of ``series``."""
    score = frame["score"].where(np.isfinite(frame["score"]))
    # One candidate that predicts wildly would flatten the differences among the others.
    logs = score.max() > 4 * score.min() > 0
    floor = score.min() / 2 if logs else None
    bars = pd.DataFrame({"estimate": score, "ci_low": (score - frame["se"]).clip(lower=floor)})
    bars["ci_high"] = score + frame["se"]
    penalised, methods = frame["lam"].notna(), series.unique()
    ticks = frame["r"].astype(str).where(~penalised, frame["lam"].map("{:.2g}".format))
    at = np.arange(len(frame))
    slant = 90 if len(methods) > 1 or len(frame) > 6 else 0
    if len(frame) <= 32:
        ax.set_xticks(at, ticks.tolist())
        for tick, long in zip(ax.get_xticklabels(), penalised, strict=True):
            tick.set_rotation(slant * long)
    else:
        label_axis(ax, ticks)
    for mark, method in zip(MARKS, methods, strict=False):
        own = (series == method).to_numpy()
        points(ax, at[own], bars[own], mark, method)
        ax.plot(at[own], score[own], color=mark.color, lw=0.7)
    if logs:
        ax.set_yscale("log")
        if bars["ci_high"].max() < 100 * bars["ci_low"].min():
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.yaxis.set_major_formatter("{x:g}")
            ax.minorticks_off()
    chosen, out = frame["chosen"].to_numpy(), (~frame["eligible"] & score.notna()).to_numpy()
    if out.any():
        ax.plot(at[out], score[out], "x", ms=9, color=GREY, zorder=4, label="Passed over")
    ax.plot(at[chosen], score[chosen], "o", ms=11, mfc="none", color=RED, label="Chosen")
    finish(ax)
