"""The charts of `FectResults.plot`: of the effects, and of the model behind them."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelcf import plots
from panelcf._utils.arguments import int_like, string_like
from panelcf._utils.arrays import Floats
from panelcf._utils.text import counted
from panelcf.effects import charts
from panelcf.effects.averages import treated_rows
from panelcf.effects.estimates import LabelledEstimates, renumber, renumber_bins
from panelcf.effects.event_studies import time_key
from panelcf.effects.implied_weights import chosen_cohorts, cohort_weights
from panelcf.effects.observations import By, event_study_cells, groups
from panelcf.errors import PanelError
from panelcf.estimators.registry import METHODS
from panelcf.fitting.components import decompose
from panelcf.plots.chart import (
    MAX_SERIES,
    Chart,
    PeriodRange,
    build_chart,
    select_event_times,
    select_labels,
    select_periods,
)
from panelcf.results import panel_charts
from panelcf.results.analysis import Analysis
from panelcf.sample.estimands import att_shares, ratio

_QUANTILES = {"p05": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95}
_DEFAULT_BINS = 5
_MAX_DONORS_SHOWN = 20
_CRITERION_LABELS = {
    "mspe": "Mean squared prediction error",
    "gmspe": "Geometric mean squared error",
}


def gap(
    analysis: Analysis,
    *,
    periods: PeriodRange = None,
    by: By = None,
    simultaneous: bool = False,
    truth: Any = None,
    scale: str | None = None,
    bins: Any = None,
    origin: int = 1,
    pre: str = "residual",
) -> Chart:
    """Chart the effects by time since onset."""
    effects = analysis.dynamic(by=by, scale=scale, bins=bins, origin=origin, pre=pre)
    if isinstance(truth, str):
        truth = _true_effects(analysis, truth, effects)
    return _event_study_chart(analysis, effects, by, periods, simultaneous, truth)


def around_exit(
    analysis: Analysis,
    *,
    periods: PeriodRange = None,
    by: By = None,
    simultaneous: bool = False,
    scale: str | None = None,
    bins: Any = None,
    origin: int = 1,
) -> Chart:
    """Chart the effects by time since exit."""
    effects = analysis.dynamic("exit", by, scale=scale, bins=bins, origin=origin)
    return _event_study_chart(analysis, effects, by, periods, simultaneous)


def cumulative(
    analysis: Analysis,
    *,
    periods: PeriodRange = None,
    by: By = None,
    simultaneous: bool = False,
    origin: int = 1,
) -> Chart:
    """Chart the running sum of the effects."""
    effects = analysis.dynamic(by=by, cumulative=True, origin=origin)
    return _event_study_chart(analysis, effects, by, periods, simultaneous)


def _event_study_chart(
    analysis: Analysis,
    effects: LabelledEstimates,
    by: By,
    periods: PeriodRange,
    simultaneous: bool,
    truth: Any = None,
) -> Chart:
    """Chart an event study; by default without its thinly observed tails."""
    periods = charts.observed_window(effects) if periods is None else periods
    if effects.index.nlevels > 1 and truth is None:
        return charts.grouped_study(effects, periods, simultaneous, _treated_groups(analysis, by))
    return charts.event_study(effects, periods=periods, simultaneous=simultaneous, truth=truth)


def _treated_groups(analysis: Analysis, by: By) -> list[Any]:
    """Return the groups with a treated observation, which need not have an onset or an exit."""
    keys = groups(
        analysis.source, analysis.fit, by, treated_rows(analysis.source, analysis.fit, None)
    )
    seen = pd.MultiIndex.from_arrays([codes for codes, _ in keys]).unique().sort_values()
    levels = [labels[seen.get_level_values(i)] for i, (_, labels) in enumerate(keys)]
    return list(levels[0] if len(levels) == 1 else zip(*levels, strict=True))


def _true_effects(analysis: Analysis, column: str, study: LabelledEstimates) -> pd.Series:
    """Average a column of the data over the cells of the event study, with their weights."""
    fit, values = analysis.fit, analysis.source.table.quantity(column)
    if study.metadata.scale != "level":
        raise PanelError(
            'A column of true effects is in the outcome\'s units, so it takes no scale but "level".'
        )
    if values.dtype.kind not in "iuf":
        raise PanelError(f'truth must name a column of numbers, but "{column}" is {values.dtype}.')
    rows = fit.panel.observations(event_study_cells(fit, "onset")).weighted()
    origin = study.metadata.origin
    codes, times = time_key(fit, "onset", rows, renumber_bins(study.metadata.bins, old=origin))
    truth = values.to_numpy(float, na_value=np.nan)[rows.position]
    weight = rows.weight * ~np.isnan(truth)
    total = np.bincount(codes, weight * np.nan_to_num(truth)) * 1.0
    total_weight = np.bincount(codes, weight) * 1.0
    return pd.Series(ratio(total, total_weight), renumber(times, new=origin))


def calendar(
    analysis: Analysis,
    *,
    periods: PeriodRange = None,
    simultaneous: bool = False,
    scale: str | None = None,
) -> Chart:
    """Chart the average effect on the treated in each period."""
    effects = analysis.effects(by=[analysis.fit.panel.names.time], scale=scale)
    return charts.over_time(effects, periods=periods, simultaneous=simultaneous)


def box(analysis: Analysis, *, periods: PeriodRange = None, origin: int = 1) -> Chart:
    """Chart the distribution of the single observations' effects at each event time."""
    effects, fit = analysis.dynamic(scale="level", origin=origin), analysis.fit
    rows = fit.panel.observations(event_study_cells(fit, "onset")).weighted()
    grouped = pd.Series(fit.effects_of(rows)).groupby(rows.on(fit.panel.onset))
    frame = pd.DataFrame({name: grouped.quantile(q) for name, q in _QUANTILES.items()})
    frame = frame.set_axis(effects.index).assign(count=effects.count)
    frame = frame[
        select_event_times(
            frame.index, charts.observed_window(effects) if periods is None else periods
        )
    ]
    labels = charts.axis_labels(effects, effects.frame())
    return Chart(
        frame,
        partial(plots.estimates.boxes, origin=origin),
        x=labels.event_time,
        y=labels.effect,
        label_suffix="single observations",
    )


def hte(
    analysis: Analysis, *, covariate: Any = None, bins: Any = None, scale: str | None = None
) -> Chart:
    """Chart the average effect within bins of a covariate, or at each of its few values."""
    if covariate is None or isinstance(covariate, list | tuple):
        raise PanelError('The hte plot needs one covariate, as in covariate="income".')
    source, fit = analysis.source, analysis.fit
    rows = treated_rows(source, fit, None)
    ((codes, labels),) = groups(source, fit, covariate, rows)
    values, name = labels[codes], "covariate" if labels.name is None else labels.name
    if values.isna().all():
        raise PanelError(f'"{name}" is missing in every treated observation.')
    numeric = pd.api.types.infer_dtype(values.dropna()) in ("integer", "floating")
    if not numeric and bins is not None:
        raise PanelError(f'bins cuts numbers, and "{name}" is {labels.dtype}. Leave bins out.')
    if not numeric or (bins is None and values.nunique() <= 2 * _DEFAULT_BINS):
        return charts.forest(analysis.effects(by=covariate, scale=scale))

    x = pd.Series(values).to_numpy(float, na_value=np.nan)
    edges = _bin_edges(x, _DEFAULT_BINS if bins is None else bins)
    code = np.clip(np.searchsorted(edges, x) - 1, 0, len(edges) - 2)
    inside = (x >= edges[0]) & (x <= edges[-1])
    if not inside.any():
        raise PanelError(f'No treated observation has "{name}" within the bins.')
    binned = np.full(len(source.table.frame), -1)
    binned[rows.position[inside]] = code[inside]
    effects = analysis.effects(
        by=pd.Series(binned, source.table.frame.index), where=binned >= 0, scale=scale
    )
    frame, used = effects.frame(), np.unique(code[inside])
    frame.insert(0, "x", pd.Series(x[inside]).groupby(code[inside]).median().to_numpy())
    frame.index = pd.IntervalIndex.from_arrays(edges[used], edges[used + 1], name=name)
    left_out = np.count_nonzero(~inside)
    empty = len(edges) - 1 - len(used)
    notes = [f"Not in any bin: {counted(left_out, 'observation')}"] * bool(left_out)
    note = ";  ".join(notes + [f"Empty: {counted(empty, 'bin')}"] * bool(empty))
    # The outer bins of a skewed covariate would squeeze all the points into a corner.
    x_range = [*np.quantile(x[inside], [0.025, 0.975], method="nearest"), *frame["x"]]
    ends = np.clip([edges[used], edges[used + 1]], min(x_range), max(x_range))
    draw = partial(
        plots.estimates.binned,
        ends=ends,
        att=analysis.effects(scale=scale).estimates.values[0],
        note=note,
    )
    axes = charts.axis_labels(effects, frame)
    return Chart(frame, draw, x=name, y=axes.effect, label_suffix=axes.interval)


def _bin_edges(x: Floats, bins: Any) -> Floats:
    """Return the given edges, or those of bins with about equal counts."""
    if not pd.api.types.is_list_like(bins):
        shares = np.linspace(0, 1, int_like("bins", bins, 2) + 1)
        cuts = np.quantile(x[np.isfinite(x)], shares, method="lower")
        # A value that fills the first bin by itself keeps that bin.
        return np.append(cuts[0], np.unique(cuts[1:]))
    edges = pd.to_numeric(pd.Series(list(bins)), errors="coerce").to_numpy(float)
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise PanelError(f"bins must be a count, or edges in rising order; got {bins!r}.")
    return edges


def _factor_columns(frame: pd.DataFrame, chosen: Any, default: int, limit: int) -> pd.DataFrame:
    """Return the chosen factors' columns, or the first few."""
    if frame.columns.empty:
        raise PanelError(
            'This fit has no factors, and so no loadings. Fit with method="ife" and r of 1 or more.'
        )
    if chosen is None:
        return frame.iloc[:, :default]
    columns = select_labels("factors", frame.columns, chosen)
    if len(columns) > limit:
        raise PanelError(f"This plot shows at most {limit} factors, not {len(columns)}.")
    return frame.iloc[:, columns]


def factor_paths(analysis: Analysis, *, factors: Any = None, periods: PeriodRange = None) -> Chart:
    """Chart the factors over time."""
    frame = _factor_columns(decompose(analysis.fit).factors, factors, default=4, limit=MAX_SERIES)
    rank = analysis.fit.solution.rank
    shown = f"{frame.shape[1]} of {rank}" * (frame.shape[1] < rank)
    frame = frame.iloc[select_periods(frame.index, periods)]
    return Chart(
        frame, plots.model.factors, x=analysis.fit.panel.names.time, y="Factor", label_suffix=shown
    )


def loadings(analysis: Analysis, *, factors: Any = None) -> Chart:
    """Chart the units' loadings, to show whether the treated lie among the others."""
    every = decompose(analysis.fit).loadings
    frame = _factor_columns(every, factors, default=2, limit=2)
    x, y, *_ = [*(f"Loading on factor {k}" for k in frame.columns), ""]
    x += f" (of {every.shape[1]} factors)" * (frame.shape[1] < every.shape[1])
    return Chart(frame.assign(treated=analysis.fit.panel.adoption >= 0), plots.model.loadings, x, y)


def weights(analysis: Analysis, *, by: str = "unit", cohort: Any = None) -> Chart:
    """Chart the largest weights on donors or predictors, or SDID's weights on periods."""
    fit = analysis.fit
    table, shares = cohort_weights(fit, att_shares(fit.sample), by)
    shares = chosen_cohorts(shares, cohort)
    frame = (table[shares.index] @ shares).to_frame("weight")
    label_suffix = f"mean of {len(shares)} cohorts" * (len(shares) > 1)
    if by == "time":
        last = fit.panel.periods.get_indexer(shares.index).max()
        return Chart(
            frame.iloc[:last],
            plots.model.time_weights,
            x=fit.panel.names.time,
            y="Time weight",
            label_suffix=label_suffix,
        )
    frame = frame.sort_values("weight", key=abs, ascending=False, kind="stable")
    shown = min(int(np.count_nonzero(frame["weight"])), _MAX_DONORS_SHOWN)
    height, draw = 1.4 + 0.17 * max(shown, 5), partial(plots.model.unit_weights, most=shown)
    return Chart(
        frame,
        draw,
        x=f"{by.capitalize()} weight",
        y=fit.panel.names.unit if by == "unit" else "",
        label_suffix=label_suffix,
        horizontal=True,
        height=height,
    )


def cv(analysis: Analysis) -> Chart:
    """Chart each candidate's prediction error, from the simplest to the most complex."""
    frame, scheme = analysis.cv_table, analysis.cv
    if frame is None or scheme is None:
        raise PanelError(
            "This fit was not cross-validated. That needs several candidate models, as with "
            'method="ife" and a range for r. "trop" and "auto" also need enough data for a '
            "backtest."
        )
    rows = frame.assign(repeats_rank=frame.duplicated(["method", "r"])).to_dict("records")
    labels = pd.DataFrame(list(map(_candidate_labels, rows)), columns=["series", "setting", "tick"])
    labels["method"] = [METHODS[method].title for method in frame["method"]]
    draw = partial(plots.model.candidates, labels=labels)
    x = ", then ".join(filter(None, labels["setting"].unique())).capitalize()
    return Chart(
        frame.copy(),
        draw,
        x=x,
        y=_CRITERION_LABELS[scheme.criterion],
        label_suffix="± SE of gap to best",
    )


def _candidate_labels(row: Any) -> tuple[str, str, str]:
    """Return a candidate's series, the setting that varies along it, and its own value."""
    method = METHODS[row["method"]]
    return method.estimator.cv_plot_labels(method.title, row)


_KINDS: dict[str, Callable[..., Chart]] = {
    "gap": gap,
    "exit": around_exit,
    "cumulative": cumulative,
    "calendar": calendar,
    "box": box,
    "hte": hte,
    "counterfactual": panel_charts.counterfactual,
    "status": panel_charts.status,
    "factors": factor_paths,
    "loadings": loadings,
    "weights": weights,
    "cv": cv,
}


def fit_chart(analysis: Analysis, kind: str, options: Mapping[str, Any]) -> Chart:
    """Return the chart of `FectResults.plot`."""
    return build_chart(kind, _KINDS[string_like("kind", kind, list(_KINDS))], options, analysis)
