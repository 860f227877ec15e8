"""Labelled estimates as charts: event studies, effects over time and effects by group."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from panelcf import plots
from panelcf._utils.arguments import bool_like
from panelcf._utils.text import level, words
from panelcf.effects.estimates import Curve, LabelledEstimates
from panelcf.effects.hypothesis_tests import require_se
from panelcf.errors import PanelError
from panelcf.plots.chart import (
    HEIGHT,
    MAX_SERIES,
    Chart,
    PeriodRange,
    build_chart,
    default_window,
    omission_note,
    select_event_times,
    select_periods,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EFFECT_LABELS = {
    "level": "Effect on",
    "proportional": "Proportional effect on",
    "log": "Effect on log",
}
_MAX_NAMED_GROUPS = 50
# A proportional interval is drawn at least up to a tripling.
_LEAST_CEILING = 2.0
# An interval that rests on few clusters is cut short, if it is this many times as wide as the
# median observation's.
_WIDEST, _FEW_CLUSTERS = 3.0, 5.0


class AxisLabels(NamedTuple):
    """What a chart of estimates calls event time, the effect, and its intervals (if any)."""

    event_time: str
    effect: str
    interval: str


def default_chart(effects: LabelledEstimates, options: Mapping[str, Any]) -> Chart:
    """Chart estimates in the form that suits their index."""
    metadata, index = effects.metadata, effects.index
    if metadata.anchor is not None:
        return build_chart("event study", event_study, options, effects)
    if metadata.curve is not None:
        return build_chart("projection", projection_curve, options, effects, metadata.curve)
    if index.nlevels == 1 and index.name in (metadata.names.time, "cohort") and not index.hasnans:
        return build_chart("calendar", over_time, options, effects)
    return build_chart("grouped effects", forest, options, effects)


def axis_labels(effects: LabelledEstimates, frame: pd.DataFrame) -> AxisLabels:
    """Return the labels for a chart of ``frame``, which holds some of these estimates."""
    metadata = effects.metadata
    return AxisLabels(
        event_time=f"Period relative to {metadata.anchor}",
        effect=effect_label(metadata.names.outcome, metadata.cumulative, metadata.scale),
        interval=interval_label(frame, effects.options.variance.alpha),
    )


def effect_label(outcome: str, cumulative: bool, scale: str) -> str:
    """Name the effect on an outcome."""
    return f"{'Cumulative effect on' if cumulative else _EFFECT_LABELS[scale]} {outcome}"


def interval_label(frame: pd.DataFrame, alpha: float) -> str:
    """Name a frame's intervals, or return "" if it has none."""
    band = " and joint band" * ("band_low" in frame)
    return f"{level(alpha)} interval{band}" if frame["ci_low"].notna().any() else ""


def estimates_frame(effects: LabelledEstimates, simultaneous: bool = False) -> pd.DataFrame:
    """Return the estimates as a frame, with the simultaneous band if it is asked for."""
    frame = effects.frame()
    if bool_like("simultaneous", simultaneous):
        require_se(effects.options, "A simultaneous band")
        if (lacking := frame["se"].isna().to_numpy()).all():
            raise PanelError(
                "A simultaneous band needs standard errors, and these estimates have none, as "
                f"{effects.why_no_se(lacking)}.{effects.advice_without_se(lacking)}"
            )
        frame[["band_low", "band_high"]] = effects.interval(simultaneous=True).to_numpy()
    return frame


def cut_short(
    effects: LabelledEstimates, draw: Callable[..., None], by_group: bool = False
) -> Callable[..., None]:
    """Have a drawing cut off the intervals that would flatten all else.

    Those are intervals from the log scale, and ``by_group``, the far wider ones of small groups.
    """
    values, ends = effects.estimates.values, effects.interval().to_numpy()
    floor, ceiling = -np.inf, np.inf
    if by_group and (known := ~np.isnan(ends).any(axis=1)).any():
        width, count = np.diff(ends)[known, 0], effects.estimates.count[known]
        order = width.argsort()
        typical = order[np.searchsorted(count[order].cumsum(), count.sum() / 2)]
        clusters = effects.estimates.clusters.effective[known]
        tiny = clusters < min(_FEW_CLUSTERS, clusters[typical] - 0.5)
        if (wide := tiny & (width > _WIDEST * width[typical])).any():
            others = np.concatenate([[0], values, ends[known][~wide].ravel()])
            others = others[np.isfinite(others)]
            margin = 0.15 * np.ptp(others)
            floor, ceiling = others.min() - margin, others.max() + margin
    if effects.estimates.in_logs:
        ceiling = min(ceiling, max(2 * float(np.nanmax(values, initial=0)), _LEAST_CEILING))
    if np.isinf(ceiling):
        return draw
    return lambda ax, frame: draw(ax, frame.assign(floor=floor, ceiling=ceiling))


def observed_window(study: LabelledEstimates) -> tuple[int, int]:
    """Return an event study's window without its thinly observed tails, but with any bins."""
    pooled = tuple(end for end in study.metadata.bins if end is not None)
    return default_window(study.count, pooled, study.metadata.origin)


def event_window(effects: LabelledEstimates, periods: PeriodRange) -> LabelledEstimates:
    """Return the part of an event study that lies in a window."""
    return effects.take(select_event_times(effects.index.get_level_values(-1), periods))


def event_study(
    effects: LabelledEstimates,
    *,
    periods: PeriodRange = None,
    simultaneous: bool = False,
    truth: Any = None,
    origin: int | None = None,
) -> Chart:
    """Chart effects by event time, for one group or several; by default in their own numbering."""
    effects = effects if origin is None else effects.with_origin(origin)
    origin = effects.metadata.origin
    if effects.index.nlevels > 1:
        if truth is not None:
            raise PanelError("truth is drawn for one event study, so it cannot go with groups.")
        return grouped_study(effects, periods, simultaneous)
    effects = event_window(effects, periods)
    frame = estimates_frame(effects, simultaneous)
    if truth is not None:
        frame["truth"] = _true_path(truth, frame.index, origin)
    return event_time_chart(
        effects,
        frame,
        partial(plots.estimates.event_study, origin=origin, note=_residuals_note(effects)),
    )


def _residuals_note(study: LabelledEstimates) -> str:
    """Say which of an event study's estimates are residuals, and of what kind."""
    metadata, times = study.metadata, study.index.get_level_values(-1).to_numpy()
    if not len(times := times[metadata.is_untreated(times)]):
        return ""
    which = f"Up to {times.max()}" if metadata.anchor == "onset" else f"From {times.min()}"
    which = which.replace("-", "\N{MINUS SIGN}")
    if metadata.held_out:
        return f"{which}: each period is held out and predicted"
    return f"{which}: in-sample residuals, which shrink towards zero"


def event_time_chart(
    effects: LabelledEstimates, frame: pd.DataFrame, draw: Callable[..., None]
) -> Chart:
    """Chart ``frame`` by event time, marking any anticipation periods and binned endpoints."""
    metadata, times = effects.metadata, effects.index.get_level_values(-1)
    anticipation = effects.options.anticipation * (metadata.anchor == "onset")
    anticipated = times[(times >= metadata.origin - anticipation) & (times < metadata.origin)]
    residual = metadata.is_untreated(frame.index.get_level_values(-1).to_numpy())

    def marked(ax: "Axes", frame: pd.DataFrame) -> None:
        frame = frame.assign(in_sample=residual & (not metadata.held_out))
        plots.estimates.marked(ax, frame, draw, early=anticipated, bins=metadata.bins)

    labels = axis_labels(effects, frame)
    return Chart(
        frame,
        cut_short(effects, marked, by_group=effects.index.nlevels > 1),
        x=labels.event_time,
        y=labels.effect,
        label_suffix=labels.interval,
    )


def grouped_study(
    effects: LabelledEstimates,
    periods: PeriodRange,
    simultaneous: bool,
    expected: Iterable[Any] = (),
) -> Chart:
    """Chart each group's event study.

    A note names the groups, among these or ``expected``, that have no estimate in the window.
    """
    shown = event_window(effects, periods)
    drawn = set(map(words, _group_labels(shown)))
    every = {words(key): key for key in (*expected, *_group_labels(effects))}
    absent = [key for name, key in every.items() if name not in drawn]
    notes = _residuals_note(shown), omission_note("No estimate in these periods", absent, "group")
    note = ";  ".join(filter(None, notes))
    return _grouped_chart(shown, estimates_frame(shown, simultaneous), note=note)


def _group_labels(study: LabelledEstimates) -> pd.Index:
    return pd.DataFrame(index=study.index).droplevel(-1).index.unique()


def _true_path(truth: Any, times: pd.Index, origin: int) -> pd.Series:
    """Return the true effect at each event time, from a constant or a mapping."""
    if isinstance(truth, Real) and not isinstance(truth, bool):
        return pd.Series(np.where(times >= origin, float(truth), 0.0), times)
    if isinstance(truth, Mapping | pd.Series):
        given = pd.Series(truth)
        if given.index.is_unique and given.dtype.kind in "iuf" and times.isin(given.index).any():
            return given.reindex(times).astype(float)
    raise PanelError(
        "truth must be a number, or a Series or dict of effects by event time; res.plot also "
        "takes the name of a column of true effects."
    )


def _grouped_chart(effects: LabelledEstimates, frame: pd.DataFrame, note: str) -> Chart:
    keys, origin = frame.droplevel(-1).index, effects.metadata.origin
    draw = partial(
        plots.estimates.by_group, title=_index_title(keys) or None, note=note, origin=origin
    )
    chart = event_time_chart(effects, frame, draw)
    if len(keys.unique()) <= MAX_SERIES:
        return chart
    if "band_low" in frame:
        raise PanelError(
            f"More than {MAX_SERIES} groups are drawn as lines without intervals, so "
            "a simultaneous band cannot be shown. Use fewer groups."
        )
    return replace(chart, label_suffix="")


def _index_title(index: pd.Index) -> str:
    return ", ".join(words(name) for name in index.names if name is not None)


def over_time(
    effects: LabelledEstimates, *, periods: PeriodRange = None, simultaneous: bool = False
) -> Chart:
    """Chart effects by calendar period or by cohort."""
    chosen = np.arange(len(effects.index))[select_periods(effects.index, periods)]
    effects = effects.take(chosen)
    frame = estimates_frame(effects, simultaneous)
    labels = axis_labels(effects, frame)
    return Chart(
        frame,
        cut_short(effects, plots.estimates.over_time, by_group=True),
        x=frame.index.name,
        y=labels.effect,
        label_suffix=labels.interval,
    )


def projection_curve(
    effects: LabelledEstimates, curve: Curve, *, simultaneous: bool = False
) -> Chart:
    """Chart a projection along its one variable."""
    estimates = effects.estimates
    traced = replace(
        estimates.take(np.zeros(len(curve.x), dtype=np.intp)),
        values=curve.terms @ estimates.values,
        distribution=estimates.distribution.combine(curve.terms),
    )
    frame = estimates_frame(replace(effects, index=curve.x, estimates=traced), simultaneous)
    draw = partial(plots.estimates.curve, means=curve.means)
    labels = axis_labels(effects, frame)
    return Chart(frame, draw, x=curve.x.name, y=labels.effect, label_suffix=labels.interval)


def forest(effects: LabelledEstimates, *, simultaneous: bool = False) -> Chart:
    """Chart one row for each group; too many to name are ranked by their estimates."""
    frame = estimates_frame(effects, simultaneous)
    group_label, height = _index_title(frame.index), max(1.0 + 0.18 * len(frame), 1.8)
    if ranked := len(frame) > _MAX_NAMED_GROUPS:
        frame = frame.sort_values("estimate", ascending=False, kind="stable")
        group_label, height = f"{group_label} ({len(frame):,}, ranked)", HEIGHT
    _, value_label, suffix = axis_labels(effects, frame)
    if effects.metadata.projected:
        value_label = f"Coefficient in the effect on {effects.metadata.names.outcome}"
    draw = cut_short(
        effects,
        partial(plots.estimates.forest, named=not ranked),
        by_group=not effects.metadata.projected,
    )
    return Chart(
        frame,
        draw,
        x=value_label,
        y=group_label,
        label_suffix=suffix,
        horizontal=True,
        height=height,
    )
