"""Plots of effects with their intervals: by event time, period or group, and robust intervals."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from panelcf._utils.arrays import Floats
from panelcf.plots.axes import label_axis, time_axis
from panelcf.plots.chart import MAX_SERIES, omission_note
from panelcf.plots.style import (
    Palette,
    escape_label,
    finish_axes,
    legend_label,
    plot_estimates,
    reference_line,
)

# A colour bar with more groups than this labels only some of them.
_MAX_COLORBAR_LABELS = 12


def finish_event_study(
    ax: Axes,
    frame: pd.DataFrame,
    bars: bool = True,
    *,
    title: object = None,
    note: str = "",
    origin: int = 1,
) -> None:
    """Add an event study's axis, reference lines, count bars, note and legend."""
    count = frame["count"].groupby(level=-1).sum()
    reference_line(ax)
    time_axis(ax, pd.RangeIndex(2))
    crosses = count.index.min() < origin <= count.index.max()
    counts = (count.index, count) if bars else None
    finish_axes(ax, counts=counts, switch=origin - 0.5 if crosses else None, title=title, note=note)


def event_study(ax: Axes, frame: pd.DataFrame, origin: int, note: str) -> None:
    """Draw effects by event time, and the true ones if the frame has them."""
    plot_estimates(ax, frame.index, frame, label="Estimate" if "truth" in frame else None)
    if "truth" in frame:
        ax.plot(
            frame.index, frame["truth"], "--", color=Palette(ax).red, lw=1.2, label="True effect"
        )
    finish_event_study(ax, frame, note=note, origin=origin)


def marked(
    ax: Axes,
    frame: pd.DataFrame,
    draw: Callable[[Axes, pd.DataFrame], None],
    early: pd.Index,
    bins: tuple[int | None, int | None],
) -> None:
    """Call ``draw``, shade the anticipation periods ``early``, and label the binned endpoints."""
    if len(early):
        color = Palette(ax).shade(0.92)
        ax.axvspan(
            early.min() - 0.5, early.max() + 0.5, color=color, lw=0, zorder=0, label="Anticipation"
        )
    draw(ax, frame)
    times = frame.index.get_level_values(-1)
    signs = zip(bins, "\N{LESS-THAN OR EQUAL TO}\N{GREATER-THAN OR EQUAL TO}", strict=True)
    if ends := {end: sign for end, sign in signs if end is not None and end in times}:
        default_ticks = ax.get_xticks()
        min_distance = (
            max(0.75 * (default_ticks[1] - default_ticks[0]), 1) if len(default_ticks) > 1 else 1
        )
        inner = [int(tick) for tick in default_ticks if times.min() <= tick <= times.max()]
        clear = [tick for tick in inner if min(abs(tick - end) for end in ends) >= min_distance]
        ticks = sorted([*ends, *clear])
        labels = [f"{ends.get(tick, '')}{tick}".replace("-", "\N{MINUS SIGN}") for tick in ticks]
        ax.set_xticks(ticks, labels)


def curve(ax: Axes, frame: pd.DataFrame, means: pd.Series) -> None:
    """Draw the effects' projection on a covariate, over their binned means."""
    colors, positions = Palette(ax), frame.index.to_numpy(float)
    for name, alpha in (("band", 0.1), ("ci", 0.2)):
        if f"{name}_low" in frame:
            low, high = frame[f"{name}_low"], frame[f"{name}_high"]
            ax.fill_between(positions, low, high, color=colors.blue, alpha=alpha, lw=0)
    ax.plot(positions, frame["estimate"], color=colors.blue, lw=1.5, label="Projection")
    ax.plot(means.index, means, "o", color=colors.foreground, ms=4, label="Mean effect in a bin")
    reference_line(ax)
    finish_axes(ax)


def by_group(ax: Axes, frame: pd.DataFrame, title: str | None, note: str, origin: int) -> None:
    """Draw several event studies, stacked in a frame whose last level is event time."""
    group_index = frame.droplevel(-1).index
    codes, groups = pd.factorize(group_index, use_na_sentinel=False)
    parts = [part.droplevel(list(range(group_index.nlevels))) for _, part in frame.groupby(codes)]
    if len(parts) > MAX_SERIES:
        _colormapped_lines(ax, parts, list(groups), title)
        finish_event_study(ax, frame, note=note, origin=origin)
        return
    _side_by_side(ax, list(groups), parts, max_points=90)
    finish_event_study(ax, frame, title=title, note=note, origin=origin)


def overlay(ax: Axes, frame: pd.DataFrame, static: Mapping[str, pd.Series], origin: int) -> None:
    """Draw the event studies stacked in a frame, over each ``static`` estimate and its interval."""
    colors, labels = Palette(ax), frame.index.unique(0)
    parts = [frame.xs(label, drop_level=True) for label in labels]
    # Past six series the markers must be large enough to show which are hollow.
    _side_by_side(ax, list(labels), parts, max_points=90 if len(parts) <= MAX_SERIES else 50)
    times = frame.index.get_level_values(-1)
    ends = [max(times.min(), origin) - 0.5, times.max() + 0.5]
    for i, (label, one) in enumerate(static.items()):
        color = colors.overlay_styles[len(parts) + i].color
        linestyle = colors.series_styles[(i + 1) % MAX_SERIES].linestyle
        style: dict[str, Any] = {"color": color, "ls": linestyle, "zorder": 1.5}
        ax.plot(ends, [one["estimate"]] * 2, lw=1.3, label=legend_label(label), **style)
        if np.isfinite(interval := one[["ci_low", "ci_high"]].to_numpy(float)).all():
            ax.fill_between(ends, interval[0], interval[1], color=color, alpha=0.1, lw=0, zorder=0)
            ax.hlines(interval, ends[0], ends[1], lw=0.5, **style)
    finish_event_study(ax, frame, bars=False, origin=origin)


def _side_by_side(ax: Axes, labels: list[Any], parts: Sequence[Any], max_points: int) -> None:
    """Draw each event study in its own style, a little to the side of the one before."""
    step = min((0.7 if len(parts) <= MAX_SERIES else 0.8) / len(parts), 0.25)
    n_points = len(set().union(*(part.index for part in parts))) * len(parts)
    for i, (label, part) in enumerate(zip(labels, parts, strict=True)):
        positions = part.index.to_numpy() + step * (i - (len(parts) - 1) / 2)
        plot_estimates(
            ax,
            positions,
            part,
            Palette(ax).overlay_styles[i],
            legend_label(label),
            n_points=min(n_points, max_points),
        )


def _colormapped_lines(
    ax: Axes, parts: list[pd.DataFrame], groups: list[Any], title: str | None
) -> None:
    """Draw one line for each group, coloured in the groups' order, with a colour bar."""
    paths = [np.column_stack([part.index, part["estimate"]]) for part in parts]
    order, width = np.arange(len(parts)), float(np.clip(6 / np.sqrt(len(parts)), 0.2, 1.2))
    # The end of the scale that is nearest to the background stays unused.
    vmin, vmax = order[-1] * np.array((-0.5, 1) if Palette(ax).dark else (0, 1.1))
    style: dict[str, Any] = {"cmap": "viridis", "norm": Normalize(vmin, vmax)}
    style["alpha"] = float(np.clip(8 / np.sqrt(len(parts)), 0.1, 1))
    lines = LineCollection(paths, array=order, linewidths=width, **style)
    ax.add_collection(lines)
    if single_points := [i for i in order if len(paths[i]) == 1]:
        x, y = np.vstack([paths[i] for i in single_points]).T
        ax.scatter(x, y, s=6 * width, c=single_points, **style)
    ax.autoscale_view()
    labelled = np.linspace(0, order[-1], len(parts) if len(parts) <= _MAX_COLORBAR_LABELS else 7)
    labelled = labelled.round().astype(int)
    suffix = f" ({len(labelled)} of {len(parts):,} labelled)" * (len(labelled) < len(parts))
    colorbar = ax.figure.colorbar(
        ScalarMappable(lines.norm, lines.cmap),
        ax=ax,
        label=escape_label(title or "group") + suffix,
        aspect=30,
        pad=0.02,
    )
    colorbar.set_ticks(labelled.tolist(), labels=[escape_label(groups[i]) for i in labelled])
    colorbar.ax.set_ylim(0, order[-1])


def boxes(ax: Axes, frame: pd.DataFrame, origin: int) -> None:
    """Draw a box plot of the observations' effects at each event time."""
    colors = Palette(ax)
    positions, height = frame.index.to_numpy(), frame["p75"] - frame["p25"]
    ax.vlines(positions, frame["p05"], frame["p95"], color=colors.grey, lw=0.9, label="5% to 95%")
    style: dict[str, Any] = {
        "color": colors.box_fill,
        "edgecolor": colors.blue,
        "lw": 0.6,
        "zorder": 2.2,
    }
    ax.bar(positions, height, 0.7, frame["p25"], label="25% to 75%", **style)
    ax.hlines(
        frame["median"],
        positions - 0.35,
        positions + 0.35,
        color=colors.foreground,
        zorder=3,
        label="Median",
    )
    finish_event_study(ax, frame, origin=origin)


def over_time(ax: Axes, frame: pd.DataFrame) -> None:
    """Draw effects by calendar period or by cohort."""
    positions = time_axis(ax, frame.index)
    plot_estimates(ax, positions, frame)
    reference_line(ax)
    finish_axes(ax, counts=(positions, frame["count"]))


def forest(ax: Axes, frame: pd.DataFrame, named: bool) -> None:
    """Draw a forest plot: one row for each group, labelled if ``named``."""
    if named:
        label_axis(ax, frame.index, vertical=True)
    else:
        ax.set_yticks([])
    plot_estimates(ax, np.arange(len(frame)), frame, horizontal=True)
    reference_line(ax, vertical=True)
    margin = max(0.6, 0.02 * len(frame))
    ax.set_ylim(len(frame) - 1 + margin, -margin)


def binned(ax: Axes, frame: pd.DataFrame, ends: Floats, att: float, note: str) -> None:
    """Draw each bin's effect at ``x``, over a line between its (2, bins) ends."""
    colors = Palette(ax)
    plot_estimates(ax, frame["x"], frame, label="Estimate")
    ax.hlines(frame["estimate"], ends[0], ends[1], color=colors.grey, lw=1, label="Bin")
    ax.axhline(att, color=colors.blue, ls="--", lw=1, label="ATT")
    reference_line(ax)
    finish_axes(ax, note=note)


def robust_by_bound(
    ax: Axes, frame: pd.DataFrame, original: tuple[float, float], breakdown: float, target: str
) -> None:
    """Draw the robust interval at each bound, over a band for the original interval."""
    colors = Palette(ax)
    bounds = frame["bound"].to_numpy()
    frame, note = _finite_intervals(frame)
    positions, low, high = frame[["bound", "ci_low", "ci_high"]].to_numpy().T
    reference_line(ax)
    ax.axhspan(
        original[0], original[1], color=colors.shade(0.88), linewidth=0, zorder=0, label="Original"
    )
    middle, half = (low + high) / 2, (high - low) / 2
    ax.errorbar(
        positions,
        middle,
        half,
        fmt="none",
        color=colors.blue,
        lw=2,
        capsize=4,
        mew=2,
        label="Robust",
    )
    # Far from the bounds, the line would squeeze the intervals into a corner.
    if breakdown > 0 and bounds.min() <= breakdown <= bounds.max():
        ax.axvline(breakdown, ymax=0.88, color=colors.red, ls="--", lw=1, label="Breakdown")
    ax.set_title(f"{target.capitalize()}\nBreakdown value {breakdown:.3g}")
    finish_axes(ax, note=note)


def robust_by_period(ax: Axes, frame: pd.DataFrame, study: pd.DataFrame) -> None:
    """Draw an event study over nested bars for each period's robust intervals.

    ``study`` has each period's ``estimate``, and the ``half`` width of its original interval.
    """
    colors = Palette(ax)
    reference_line(ax)
    estimates, half = study[["estimate", "half"]].to_numpy().T
    ax.errorbar(
        study.index,
        estimates,
        half,
        fmt="o",
        color=colors.foreground,
        ms=3.5,
        zorder=3,
        label="Original",
    )
    frame, note = _finite_intervals(frame)
    n = frame["bound"].nunique()
    # Larger bounds are wider, paler and further back, so that every end shows, in grey too.
    for i, (bound, part) in enumerate(frame.groupby("bound")):
        rank, height = i / (n - 1) if n > 1 else 0.5, part["ci_high"] - part["ci_low"]
        color = colors.tint(0.65 - (0.3 if colors.dark else 0.4) * rank)
        ax.bar(
            part["period"],
            height,
            width=0.4 + 0.3 * rank,
            bottom=part["ci_low"],
            color=color,
            zorder=1.5 - rank,
            label=f"Bound {bound:.3g}",
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    finish_axes(ax, note=note, switch=0.5)


def _finite_intervals(frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Return the intervals that can be drawn, and a note on the others."""
    known = np.isfinite(frame[["ci_low", "ci_high"]].to_numpy()).all(axis=1)
    bounds = [float(f"{bound:.3g}") for bound in frame["bound"][~known].unique()]
    return frame[known], omission_note("Empty or endless interval", bounds, "bound")
