"""Plots of the diagnostics: estimates against an equivalence range, a null or a distribution."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D

from panelcf._utils.arrays import Floats
from panelcf.plots.axes import label_axis, time_axis
from panelcf.plots.estimates import finish_event_study
from panelcf.plots.style import (
    Palette,
    add_note_and_legend,
    finish_axes,
    legend_label,
    plot_estimates,
    reference_line,
)

# Each test's index into `Palette.series_styles`.
_TEST_STYLE_INDEX = {"pretrend": 0, "placebo": 1, "carryover": 2}
_RANGE_STYLE: dict[str, Any] = {"linestyle": "--", "linewidth": 1}
_MAX_BINS = 40


def format_pvalues(named: dict[str, float]) -> str:
    """Format named p-values for a note, skipping those that are NaN."""
    return ";  ".join(
        f"{name} p {'< 0.001' if p < 0.001 else f'= {p:.3f}'}"
        for name, p in named.items()
        if not np.isnan(p)
    )


def holdout(
    ax: Axes, frame: pd.DataFrame, name: str, periods: tuple[int, ...], p: dict[str, float]
) -> None:
    """Draw the event study of a placebo or carryover test, with the held-out periods marked."""
    colors = Palette(ax)
    hidden = frame.index.isin(periods)
    plain, marked = colors.series_styles[0], colors.series_styles[_TEST_STYLE_INDEX[name]]
    for selected, series_style, label in (
        (~hidden, plain, None),
        (hidden, marked, f"{name.capitalize()} periods (hidden)"),
    ):
        if selected.any():
            n_points = len(frame) if label is None else max(len(frame) // 2, 1)
            plot_estimates(
                ax, frame.index[selected], frame[selected], series_style, label, n_points=n_points
            )
    finish_event_study(ax, frame, note=format_pvalues(p))


def pretrend(
    ax: Axes, frame: pd.DataFrame, ends: tuple[float, float], least: float, p: dict[str, float]
) -> None:
    """Draw the tested periods, the equivalence range ``ends`` and the minimum range ``least``."""
    colors = Palette(ax)
    plot_estimates(ax, frame.index, frame)
    for end, label in zip(ends, ("Equivalence range", None), strict=True):
        ax.axhline(end, label=label, color=colors.red, **_RANGE_STYLE)
    if np.isfinite(least):
        for end, label in ((-least, "Minimum range"), (least, None)):
            ax.axhline(end, color=colors.shade(0.4), linestyle=":", linewidth=1.2, label=label)
    finish_event_study(ax, frame, note=format_pvalues(p))


def diagnosis(
    ax: Axes,
    tests: pd.DataFrame,
    rows: Mapping[str, tuple[pd.DataFrame, list[str]]],
    ends: tuple[float, float],
    note: str,
) -> None:
    """Draw each test's estimates, with their periods, beneath a heading that has its verdict.

    If the rows are too many for the height, only every so many periods have a label.
    """
    colors = Palette(ax)
    range_style: dict[str, Any] = _RANGE_STYLE | {"color": colors.red}
    key = Line2D([], [], label="Equivalence range", **range_style)
    headroom = add_note_and_legend(ax, note, extra_handles=[key])
    n_rows = sum(len(frame) for frame, _ in rows.values())
    line_height = 1.25 * FontProperties(size="small").get_size_in_points() * ax.figure.dpi / 72
    lines = ax.bbox.height * (1 - headroom) / line_height
    step = int(np.ceil(n_rows / max(lines - 2 * len(rows), 1)))
    top, ticks, headings = 0.0, dict[float, str](), []
    for name, (frame, periods) in rows.items():
        positions = top + 1.75 * step + np.arange(len(frame))
        style = colors.series_styles[_TEST_STYLE_INDEX[name]]
        plot_estimates(ax, positions, frame, style, n_points=3 * len(frame), horizontal=True)
        headings.append(len(ticks))
        ticks[top + 0.75 * step] = f"{name.capitalize()}: {tests['status'][name]}"
        for position, label in list(zip(positions, periods, strict=True))[::step]:
            ticks[position] = label.replace("-", "\N{MINUS SIGN}")
        ax.axhline(top, color=colors.light_grey, linewidth=0.6, zorder=0)
        top = positions[-1] + 0.75 * step
    ax.vlines(ends, 0, top, **range_style)
    ax.vlines(0, 0, top, color=colors.grey, linewidth=0.8, zorder=1)
    ax.set_yticks(list(ticks), list(ticks.values()), fontsize="small")
    for at in headings:
        ax.get_yticklabels()[at].set_fontweight("bold")
        ax.yaxis.get_major_ticks()[at].tick1line.set_visible(False)
    ax.locator_params(axis="x", nbins=5)
    ax.set_ylim(top, -top * headroom / (1 - headroom))


def backtest(ax: Axes, frame: pd.DataFrame, preferred: str) -> None:
    """Draw a row for each model, with its RMSE and the size of its bias."""
    colors = Palette(ax)
    positions, rmse = label_axis(ax, frame.index, vertical=True), frame["rmse"]
    bars = {"estimate": rmse, "ci_low": rmse - frame["se"], "ci_high": rmse + frame["se"]}
    plot_estimates(ax, positions, pd.DataFrame(bars), label="RMSE", horizontal=True)
    ax.plot(
        frame["bias"].abs(),
        positions,
        colors.series_styles[1].marker,
        ms=5,
        color=colors.series_styles[1].color,
        label="Size of bias",
    )
    best = frame.index == preferred
    ax.plot(
        rmse[best], positions[best], "o", ms=11, mfc="none", color=colors.red, label="Preferred"
    )
    reference_line(ax, vertical=True)
    headroom = add_note_and_legend(ax)
    ax.set_ylim(len(frame) - 0.5, -0.5 - len(frame) * headroom / (1 - headroom))


def conformal(ax: Axes, frame: pd.DataFrame, null: float, pvalue: float) -> None:
    """Draw each treated period's effect with its interval, which may be unbounded."""
    positions = time_axis(ax, frame.index)
    plot_estimates(ax, positions, frame)
    reference_line(ax, null)
    ends = frame[["ci_low", "ci_high"]].to_numpy()
    unbounded = np.isinf(ends).any(axis=1)
    style: dict[str, Any] = {"color": Palette(ax).foreground, "linestyle": ":", "linewidth": 1}
    extra_handles = [Line2D([], [], label="Unbounded interval", **style)] if unbounded.any() else []
    note = format_pvalues({f"Effect of {null:g} in all periods:": pvalue})
    top = finish_axes(ax, note=note, extra_handles=extra_handles)
    if unbounded.any():
        low, high = ax.get_ylim()
        ymin, ymax = ends[unbounded].clip(low, low + top * (high - low)).T
        ax.vlines(positions[unbounded], ymin, ymax, **style)


def permutation(ax: Axes, frame: pd.DataFrame, draws: Floats, opposite: tuple[str, float]) -> None:
    """Draw the estimate, and the effect of its size with the other sign, over a histogram."""
    estimate, pvalue = frame[["estimate", "pvalue"]].iloc[0]
    _permutation_histogram(ax, draws, int(np.clip(np.sqrt(len(draws)), 5, _MAX_BINS)))
    lines = {"Estimate": (estimate, "-"), opposite[0]: (opposite[1], ":")}
    _annotate_histogram(ax, lines, format_pvalues({"Two-sided": pvalue}))


def ratios(ax: Axes, frame: pd.DataFrame, draws: Floats, label: str) -> None:
    """Draw the actual RMSPE ratio over a histogram of the placebos'."""
    estimate, pvalue = frame[["estimate", "pvalue"]].iloc[0]
    finite = draws[np.isfinite(draws)]
    edges = np.linspace(0, max(finite.max(), estimate) or 1, min(5 + len(draws) // 2, _MAX_BINS))
    _permutation_histogram(ax, finite, edges.tolist())
    note = format_pvalues({"One-sided": pvalue})
    note += f";  Infinite, and not shown: {len(draws) - len(finite):,}" * (len(finite) < len(draws))
    _annotate_histogram(ax, {legend_label(label): (estimate, "-")}, note)


def _permutation_histogram(ax: Axes, draws: Floats, bins: int | list[float]) -> None:
    colors = Palette(ax)
    ax.hist(
        draws, bins, color=colors.light_grey, edgecolor=colors.background, lw=0.5, label="Permuted"
    )


def placebo_gaps(ax: Axes, frame: pd.DataFrame, onset: int, label: str, note: str) -> None:
    """Draw the first column's gap over the placebos' in the others."""
    positions, others = _grey_paths(ax, frame, f"Placebos ({frame.shape[1] - 1:,})")
    color = Palette(ax).foreground
    ax.plot(positions, frame.iloc[:, 0], color=color, lw=1.8, label=legend_label(label), zorder=3)
    reference_line(ax)
    finish_axes(ax, note=note, extra_handles=others, switch=_between(positions, onset))


def leave_one_out(ax: Axes, frame: pd.DataFrame, outcome: Floats, onset: int) -> None:
    """Draw the outcome and the first column's counterfactual, over those in the others."""
    colors = Palette(ax)
    positions, others = _grey_paths(ax, frame, "Without one donor")
    ax.plot(positions, outcome, color=colors.foreground, lw=1.5, label="Observed", zorder=3)
    ax.plot(positions, frame.iloc[:, 0], "--", color=colors.blue, lw=1.5, label="All donors")
    finish_axes(ax, extra_handles=others, switch=_between(positions, onset))


def _grey_paths(ax: Axes, frame: pd.DataFrame, label: str) -> tuple[Floats, list[Line2D]]:
    """Draw all columns but the first, and return the x coordinates and their legend entry."""
    positions, paths = time_axis(ax, frame.index), frame.iloc[:, 1:].to_numpy()
    style: dict[str, Any] = {"color": Palette(ax).shade(0.65), "lw": 0.7}
    if not (count := paths.shape[1]):
        return positions, []
    alpha = min(6 / np.sqrt(count), 1)
    ax.plot(positions, paths, alpha=alpha, rasterized=count > 300, zorder=1.5, **style)
    return positions, [Line2D([], [], label=label, **style)]


def _between(positions: Floats, at: int) -> float | None:
    """Return the point halfway between a position and the one before, if both exist."""
    return float(positions[at - 1 : at + 1].mean()) if 0 < at < len(positions) else None


def twfe_weights(ax: Axes, frame: pd.DataFrame, note: str) -> None:
    """Draw the last column's weights as multiples of the equal weight that the ATT gives."""
    colors = Palette(ax)
    weights: Floats = frame.iloc[:, -1].to_numpy() * len(frame)
    # Zero is an edge, so that no bar mixes the signs.
    step = (max(weights.max(), 1) - min(weights.min(), 0)) / _MAX_BINS
    edges = step * np.arange(np.floor(weights.min() / step) - 1, weights.max() / step + 2)
    signs = (
        (weights < 0, colors.red, "Negative"),
        (weights >= 0, colors.light_grey, "Zero or positive"),
    )
    for selected, color, label in signs:
        if selected.any():
            ax.hist(weights[selected], edges.tolist(), color=color, label=label)
    _annotate_histogram(ax, {"Equal weight": (1, "--")}, note)


def _annotate_histogram(ax: Axes, lines: dict[str, tuple[float, str]], note: str) -> None:
    """Mark values on a histogram with labelled vertical lines, and add the note and legend."""
    tallest = ax.dataLim.y1
    for label, (x, linestyle) in lines.items():
        ax.plot([x, x], [0, tallest], linestyle, color=Palette(ax).foreground, lw=1.3, label=label)
    ax.use_sticky_edges = False
    ax.locator_params(axis="y", integer=True)
    finish_axes(ax, note=note)
    ax.set_ylim(bottom=0)
