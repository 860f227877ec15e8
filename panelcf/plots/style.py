"""The look that all figures share: colours, markers, the legend, the note and the count bars."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.ticker import AutoLocator
from matplotlib.transforms import Affine2D, ScaledTranslation, blended_transform_factory
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from panelcf._utils.text import words

_RGB = tuple[float, float, float]
_COLORS_ON_LIGHT = ("#222222", "#2b6ca3", "#b5442e", "#d9a03c", "#4f9a7d", "#9a7bb5")
_COLORS_ON_DARK = ("#f0f0f0", "#5fa8e6", "#f0785f", "#f2c66d", "#5cb896", "#c0a3db")
# Further series of an overlay have hollow markers: each one's shape, and the place of its colour.
_HOLLOW_MARKERS = (("o", 2), ("s", 4), ("^", 0), ("D", 1))
_MARKERS = ("o", "^", "s", "D", "v", "X")
_LINESTYLES = ("-", "--", "-.", ":", (0, (6, 1.5)), (0, (3, 1, 1, 1, 1, 1)))
# Shares of the Axes' height: the tallest count bar, and the strip reserved for the bars.
_BAR_HEIGHT, _BAR_STRIP = 0.11, 0.19


@dataclass(frozen=True)
class SeriesStyle:
    """A colour with its own marker and line style, so that series also differ in greyscale."""

    color: str
    marker: str
    linestyle: Any = "-"
    face: ColorType | None = None


class Palette:
    """The colours for one Axes, chosen to suit its background, whichever style set that."""

    def __init__(self, ax: Axes) -> None:
        self.background = _background_color(ax)
        self.dark = _is_dark(self.background)
        colors = _COLORS_ON_DARK if self.dark else _COLORS_ON_LIGHT
        self.series_styles = tuple(map(SeriesStyle, colors, _MARKERS, _LINESTYLES))
        self.overlay_styles = self.series_styles + tuple(
            SeriesStyle(colors[i], marker, face=self.background) for marker, i in _HOLLOW_MARKERS
        )
        self.foreground, self.blue, self.red = colors[:3]
        self.grey, self.light_grey = self.shade(140 / 255), self.shade(212 / 255)
        self.box_fill = self.tint(0.4) if self.dark else "#c5d8e8"

    @property
    def status_colors(self) -> tuple[ColorType, ...]:
        """Six fills of distinct lightness, for the status grid. The third is the background."""
        if self.dark:
            return "#c2e0fa", self.tint(0.35), self.background, "#d9a03c", "#c45f48", "#6f9f5f"
        return "#17456e", "#cfdeeb", "#ffffff", "#d9a03c", "#b5553f", "#5f9450"

    def text_color(self, color: ColorType) -> ColorType:
        """Return ``color``, or the foreground if text in it would be too like the background."""
        return self.foreground if _is_dark(color) == self.dark else color

    def shade(self, lightness: float) -> _RGB:
        """Return the grey with the contrast that a grey of this lightness has on white."""
        share = 1 - lightness
        # Faint greys vanish sooner on black than on white.
        return self._blend("white", share**0.7) if self.dark else self._blend("black", share)

    def tint(self, strength: float) -> _RGB:
        """Return blue, blended with the background."""
        return self._blend(self.blue, strength)

    def _blend(self, color: ColorType, share: float) -> _RGB:
        return _alpha_blend(color, share, self.background)


def _background_color(ax: Axes) -> _RGB:
    """Return the colour behind the data. If it is transparent, assume the labels' opposite."""
    color = to_rgb("white" if _is_dark(ax.xaxis.label.get_color()) else "black")
    for patch, shown in ((ax.figure.patch, True), (ax.patch, ax.axison and ax.get_frame_on())):
        if shown and patch.get_visible():
            face = to_rgba(patch.get_facecolor())
            color = _alpha_blend(face, face[3], color)
    return color


def _alpha_blend(color: ColorType, share: float, beneath: _RGB) -> _RGB:
    red, green, blue = (share * np.array(to_rgb(color)) + (1 - share) * np.array(beneath)).tolist()
    return red, green, blue


def _is_dark(color: ColorType) -> bool:
    return bool(np.dot(to_rgb(color), (0.299, 0.587, 0.114)) < 0.5)


def escape_label(label: object) -> str:
    """Escape a label, so that matplotlib neither reads it as mathtext nor hides it in a legend."""
    text = words(label)
    text = text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text
    return f" {text}" if text.startswith("_") else text


def legend_label(label: object) -> str:
    """Escape a label for a legend, which would leave out an empty one."""
    return escape_label(label) or '""'


def reference_line(ax: Axes, value: float = 0, *, vertical: bool = False) -> None:
    """Draw the line that estimates are compared with."""
    (ax.axvline if vertical else ax.axhline)(value, color=Palette(ax).grey, linewidth=0.8, zorder=1)


def plot_estimates(
    ax: Axes,
    positions: ArrayLike,
    frame: pd.DataFrame,
    series_style: SeriesStyle | None = None,
    label: str | None = None,
    *,
    n_points: int | None = None,
    horizontal: bool = False,
) -> None:
    """Draw a frame's estimates, with its pointwise intervals and simultaneous band if it has them.

    ``n_points`` is the number of points along the axis, which sets their size. If the frame has a
    ``floor`` and a ``ceiling``, intervals that pass them end there in an arrowhead. Points that it
    marks ``in_sample`` are hollow.
    """
    coordinates = np.asarray(positions, dtype=float)
    series_style = series_style or Palette(ax).series_styles[0]
    color = series_style.color
    size = float(np.clip(28 / np.sqrt(n_points or len(frame)), 1.5, 5))
    lines = ax.hlines if horizontal else ax.vlines
    styles: dict[str, dict[str, Any]] = {
        "band": {"linewidth": size, "alpha": 0.25},
        "ci": {"linewidth": size / 4, "alpha": 1 if len(frame) < 200 else 0.25},
    }
    for name, style in styles.items():
        if f"{name}_low" in frame:
            ends = frame[[f"{name}_low", f"{name}_high"]].to_numpy()
            if "ceiling" in frame:
                shown = ends.clip(frame[["floor"]].to_numpy(), frame[["ceiling"]].to_numpy())
                for side, marker in enumerate("<>" if horizontal else "v^"):
                    if (cut := np.abs(ends - shown)[:, side] > 0).any():
                        tips = (shown[cut, side], coordinates[cut])[:: 1 if horizontal else -1]
                        ax.plot(*tips, marker, ms=size, mew=0.6, mfc="none", color=color)
                ends = shown
            if (known := np.isfinite(ends).all(axis=1)).any():
                lines(coordinates[known], ends[known, 0], ends[known, 1], color=color, **style)
    values = frame["estimate"].to_numpy()
    x, y = (values, coordinates) if horizontal else (coordinates, values)
    ax.plot(
        x,
        y,
        ls="",
        marker=series_style.marker,
        ms=size,
        color=color,
        mfc=series_style.face,
        label=label,
        zorder=3,
    )
    if "in_sample" in frame and (hollow := frame["in_sample"].to_numpy()).any():
        hole = size * (1.5 if series_style.marker == "o" else 0.9)  # a "." is half its size
        paper = Palette(ax).background
        ax.plot(x[hollow], y[hollow], ".", ms=hole, mew=0, color=color, mfc=paper, zorder=3)


def finish_axes(
    ax: Axes,
    *,
    counts: tuple[ArrayLike, ArrayLike] | None = None,
    note: str = "",
    title: object = None,
    extra_handles: Sequence[Artist] = (),
    switch: float | None = None,
) -> float:
    """Add count bars beneath the data, and the note and legend above, and set the y limits to suit.

    Parameters
    ----------
    counts : (positions, counts), optional
        The numbers of observations, for the bars.
    title : optional
        The legend's title.
    extra_handles : sequence of Artist
        Legend entries to add after those of the Axes.
    switch : float, optional
        Where treatment starts or ends, marked by a dotted line.

    Returns
    -------
    float
        The share of the Axes' height that lies below the note and legend.
    """
    counts = None if counts is None or np.max(counts[1]) < 2 else counts
    bottom = 0.0 if counts is None else _BAR_STRIP
    top = 1 - add_note_and_legend(ax, note, title, extra_handles)
    # Axes that share this one's scale must keep their own data in view.
    ends = np.array(
        [sibling.dataLim.intervaly for sibling in ax.get_shared_y_axes().get_siblings(ax)]
    )
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.sort(ends[np.isfinite(ends)])[[0, -1]])
    margin = 0.05 * ((high - low) or abs(high) or 1)
    span = (high - low + 2 * margin) / (top - bottom)
    low, high = low - margin - bottom * span, high + margin + (1 - top) * span
    limits = list(scale.inverted().transform(np.array([low, high])))
    limits += [] if ax.get_autoscaley_on() else ax.get_ylim()
    if counts is not None:
        _add_count_bars(ax, np.asarray(counts[0], dtype=float), np.asarray(counts[1]))
        ax.yaxis.set_major_locator(_AboveBarsLocator())
    ax.set_ylim(min(limits), max(limits))
    if switch is not None:
        ax.axvline(
            switch, bottom, top, color=Palette(ax).grey, linestyle=":", linewidth=1, zorder=1
        )
    return top


def add_note_and_legend(
    ax: Axes, note: str = "", title: object = None, extra_handles: Sequence[Artist] = ()
) -> float:
    """Put the note and the legend in the top left corner, and return their share of the height."""
    pixels, figure = 0.0, ax.figure
    if note:
        pixels = (
            0.02 * ax.bbox.height + _add_note(ax, escape_label(note)).get_window_extent().height
        )
    if handles := [*ax.get_legend_handles_labels()[0], *extra_handles]:
        below = ax.transAxes + ScaledTranslation(0, -pixels / figure.dpi, figure.dpi_scale_trans)
        for rows in range(1, len(handles) + 1):
            legend = _add_legend(ax, handles, -(-len(handles) // rows), title, below)
            if legend.get_window_extent().width <= 0.98 * ax.bbox.width:
                break
        pixels += legend.get_window_extent().height
    return min(1.1 * pixels / ax.bbox.height, 0.5)


def _add_note(ax: Axes, note: str) -> Text:
    """Add a note. One that is too wide breaks between its clauses, and then between words."""
    text = ax.text(0.02, 0.98, note, transform=ax.transAxes, va="top", fontsize="small")
    text.set_color(Palette(ax).text_color(text.get_color()))
    lines = note.split(";  ")
    for width in range(max(map(len, lines)), 0, -4):
        if text.get_window_extent().width <= 0.95 * ax.bbox.width:
            break
        text.set_text(
            "\n".join(textwrap.fill(line, width, break_long_words=False) for line in lines)
        )
    return text


def _add_legend(
    ax: Axes, handles: list[Artist], columns: int, title: object, anchor_transform: Any
) -> Legend:
    legend = ax.legend(
        handles=handles,
        title=None if title is None else escape_label(title),
        ncols=columns,
        loc="upper left",
        bbox_to_anchor=(0.01, 1),
        bbox_transform=anchor_transform,
        alignment="left",
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        borderaxespad=0,
        borderpad=0.2,
        labelspacing=0.3,
        columnspacing=1.1,
        handlelength=1.7,
        handletextpad=0.4,
    )
    for text in (legend.get_title(), *legend.get_texts()):
        text.set_color(Palette(ax).text_color(text.get_color()))
    return legend


def _add_count_bars(ax: Axes, positions: np.ndarray, count: np.ndarray) -> None:
    """Draw bars on a scale of their own, and write the count above the tallest."""
    colors = Palette(ax)
    y_transform = Affine2D().scale(1, _BAR_HEIGHT / count.max()) + ax.transAxes
    scale = blended_transform_factory(ax.transData, y_transform)
    width = 0.7 * (np.diff(np.sort(positions)).min() if len(positions) > 1 else 1)
    for bar in ax.bar(
        positions, count, width, color=colors.light_grey, linewidth=0, transform=scale, zorder=0.5
    ):
        bar.sticky_edges.y.clear()
    tallest = positions[count == count.max()]
    x = tallest[len(tallest) // 2]
    x_fraction = np.interp(x, ax.get_xlim(), (0, 1))
    ax.annotate(
        f"{count.max():,} obs.",
        (x, count.max()),
        (0, 1),
        xycoords=scale,
        textcoords="offset points",
        ha="left" if x_fraction < 0.13 else "right" if x_fraction > 0.87 else "center",
        va="bottom",
        fontsize="small",
        color=colors.shade(0.35),
    )


class _AboveBarsLocator(AutoLocator):
    """Leaves out the ticks beside the count bars, which the axis does not measure."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        return ticks[ticks >= vmin + 0.8 * _BAR_STRIP * (vmax - vmin)]
