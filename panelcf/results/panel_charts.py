"""Charts of the panel: who is treated when, the outcomes, and their counterfactuals."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelcf import plots
from panelcf._utils.arguments import string_like
from panelcf._utils.arrays import Bools, Ints
from panelcf._utils.text import level, words
from panelcf.data.panel import Panel
from panelcf.effects.charts import observed_window
from panelcf.effects.estimates import LabelledEstimates, Metadata, origin_like
from panelcf.effects.event_studies import by_event_time
from panelcf.effects.observations import event_study_cells
from panelcf.errors import PanelError
from panelcf.fitting.fit import Fit
from panelcf.plots.chart import (
    HEIGHT,
    MAX_SERIES,
    Chart,
    PeriodRange,
    select_event_times,
    select_labels,
    select_periods,
)
from panelcf.results.analysis import Analysis
from panelcf.sample.estimands import Average, average, rows_to_average, weighted

# What the axis label adds for the paths of a few units, and for their mean.
_FILLED_LABEL = "filled where treated"
_MEAN_LABEL = "mean of treated units"
_STATUSES = ("treated", "untreated", "missing", "dropped", "carryover", "anticipation")
_TREATED, _UNTREATED, _MISSING, _DROPPED, _CARRYOVER, _ANTICIPATION = range(6)
_MAX_NAMED_UNITS = 60


def treatment(panel: Panel, *, units: Any = None, periods: PeriodRange = None) -> Chart:
    """Chart the treatment of every cell."""
    return _status_chart(panel, _status_codes(panel), units, periods)


def status(analysis: Analysis, *, units: Any = None, periods: PeriodRange = None) -> Chart:
    """Chart each cell's status in a fit: treated, untreated, or why it was left out."""
    panel = analysis.source.panel
    codes = _status_codes(panel)
    codes[panel.after_exit(1, analysis.fit.options.rules.carryover_rm)] = _CARRYOVER
    codes[panel.before_onset(analysis.fit.options.rules.anticipation)] = _ANTICIPATION
    codes[analysis.fit.sample.reason > 0] = _DROPPED
    return _status_chart(panel, codes, units, periods)


def _status_codes(panel: Panel) -> Ints:
    return np.where(panel.observed, np.where(panel.treated, _TREATED, _UNTREATED), _MISSING)


def _unit_order(panel: Panel, units: Any) -> Ints:
    """Return the chosen units, or all of them by first treatment, with like paths together."""
    if units is not None:
        return select_labels("units", panel.units, units)
    first = np.where(panel.adoption < 0, len(panel.periods), panel.adoption)
    keys = -panel.observed.sum(axis=1), panel.observed.argmax(axis=1), -panel.treated.sum(axis=1)
    return np.lexsort((*keys, first))


def _status_chart(panel: Panel, codes: Ints, units: Any, periods: PeriodRange) -> Chart:
    rows, columns = _unit_order(panel, units), select_periods(panel.periods, periods)
    codes, names = codes[rows][:, columns], np.array(_STATUSES, dtype=object)
    frame = pd.DataFrame(names[codes], panel.units[rows], panel.periods[columns], dtype=object)
    n, order = len(rows), ", by first treatment" * (units is None)
    draw = partial(plots.panel.grid, codes=codes, names=_STATUSES, most_named=_MAX_NAMED_UNITS)
    if n <= _MAX_NAMED_UNITS:
        return Chart(frame, draw, panel.names.time, panel.names.unit, height=max(1.2 + 0.17 * n, 2))
    return Chart(
        frame,
        draw,
        x=panel.names.time,
        y=panel.names.unit,
        label_suffix=f"{n:,} units{order}",
        height=1.3 * HEIGHT,
    )


def outcome(panel: Panel, *, units: Any = None, periods: PeriodRange = None) -> Chart:
    """Chart each unit's outcome; among many, the ever-treated and never-treated means stand out."""
    rows, columns = _unit_order(panel, units), select_periods(panel.periods, periods)
    y = np.where(panel.observed, panel.y, np.nan)[rows][:, columns]
    treated, ever = (panel.treated & panel.observed)[rows][:, columns], panel.adoption[rows] >= 0
    if np.isnan(y).all():
        raise PanelError("The chosen units have no complete row in the chosen periods.")
    wide = pd.DataFrame(y, panel.units[rows], panel.periods[columns])
    cells = {
        "outcome": y.ravel(),
        "treated": treated.ravel(),
        "ever_treated": ever.repeat(y.shape[1]),
        "group_mean": wide.groupby(ever).mean().reindex(ever).to_numpy().ravel(),
    }
    frame = pd.DataFrame(cells, pd.MultiIndex.from_product(wide.axes)).dropna()
    draw = partial(plots.panel.outcomes, wide=wide, treated=treated, ever=ever)
    label_suffix = _FILLED_LABEL * (len(rows) <= MAX_SERIES)
    return Chart(frame, draw, x=panel.names.time, y=panel.names.outcome, label_suffix=label_suffix)


def counterfactual(
    analysis: Analysis, *, units: Any = None, periods: PeriodRange = None, origin: int = 1
) -> Chart:
    """Chart chosen units, or the treated units' average.

    The average is by calendar period if those units share one treatment path, and otherwise by
    event time, so that no point mixes treated with untreated observations.
    """
    fit, panel = analysis.fit, analysis.fit.panel
    cells = weighted(panel, np.asarray(fit.sample.treated.any(axis=1, keepdims=True)))
    mixed = (cells & panel.treated).any(axis=0) & (cells & ~panel.treated).any(axis=0)
    if units is None and mixed.any():
        return _by_event_time(analysis, periods, origin)
    if origin_like(origin) != 1:
        raise PanelError(
            "origin numbers event time, but chosen units, and treated units that share one "
            "treatment path, are drawn by calendar period. Leave origin out."
        )
    if units is None:
        treated_units = panel.units[np.flatnonzero(cells.any(axis=1))]
        return _single_path_chart(fit, _by_period(fit, cells, periods), treated_units)
    rows = select_labels("units", panel.units, units)
    if len(rows) > MAX_SERIES:
        raise PanelError(
            f"One plot shows the paths of at most {MAX_SERIES} units, not {len(rows):,}. Choose "
            "fewer, or omit units to plot the average."
        )
    every = np.arange(len(panel.units))[:, None]
    parts = [_by_period(fit, weighted(panel, every == i), periods) for i in rows]
    frame = pd.concat(parts)
    places = np.repeat(rows, list(map(len, parts)))
    frame.index = pd.MultiIndex.from_arrays([panel.units[places], frame.index])
    if len(parts) > 1:
        return Chart(
            frame,
            plots.panel.by_unit,
            x=panel.names.time,
            y=panel.names.outcome,
            label_suffix=_FILLED_LABEL,
        )
    return _single_path_chart(fit, frame, panel.units[rows])


def _single_path_chart(fit: Fit, frame: pd.DataFrame, units: pd.Index) -> Chart:
    names = fit.panel.names
    whose = f"{names.unit}: {words(units[0])}" if len(units) == 1 else _MEAN_LABEL
    draw = partial(plots.panel.by_period, interval=level(fit.options.variance.alpha))
    return Chart(frame, draw, x=names.time, y=names.outcome, label_suffix=whose)


def _by_event_time(analysis: Analysis, periods: PeriodRange, origin: int) -> Chart:
    fit, effects = analysis.fit, analysis.dynamic(scale="level", origin=origin)
    frame = _outcome_paths(
        fit, by_event_time(fit, "onset", event_study_cells(fit, "onset"))[0], effects
    )
    frame = frame[
        select_event_times(frame.index, observed_window(effects) if periods is None else periods)
    ]
    draw = partial(
        plots.panel.by_event_time, interval=level(fit.options.variance.alpha), origin=origin
    )
    return Chart(
        frame,
        draw,
        x="Period relative to onset",
        y=fit.panel.names.outcome,
        label_suffix=_MEAN_LABEL,
    )


def _by_period(fit: Fit, cells: Bools, periods: PeriodRange) -> pd.DataFrame:
    """Average the cells by period; a period without any has a row of NaN."""
    panel = fit.panel
    if not cells.any():
        raise PanelError("A chosen unit has no observation with a positive weight.")
    seen, group = np.unique(np.nonzero(cells)[1], return_inverse=True)
    averages = average(fit.sample, rows_to_average(panel, cells), group)
    metadata = Metadata("", panel.names)
    effects = LabelledEstimates(pd.Index(seen), fit.estimate(averages)[0], fit.options, metadata)
    frame = _outcome_paths(fit, averages, effects).reindex(range(len(panel.periods)))
    frame["treated"] = frame["treated"].eq(True)
    frame["count"] = frame["count"].fillna(0).astype(int)
    frame = frame.set_axis(panel.periods.rename(panel.names.time))
    frame = frame.iloc[select_periods(panel.periods, periods)]
    if not frame["count"].any():
        raise PanelError(f"A unit of this plot is not observed in periods={periods!r}.")
    return frame


def _outcome_paths(fit: Fit, averages: Average, effects: LabelledEstimates) -> pd.DataFrame:
    """Return the mean outcome and counterfactual.

    The counterfactual's interval is the observed outcome less the effect's interval.
    """
    frame, outcome = effects.frame(), averages.mean(averages.outcome)
    treated = averages.mean(fit.panel.treated[averages.unit, averages.period] * 1.0) > 0.5
    columns = {
        "outcome": outcome,
        "counterfactual": outcome - frame["estimate"],
        "ci_low": (outcome - frame["ci_high"]).where(treated),
        "ci_high": (outcome - frame["ci_low"]).where(treated),
        "treated": treated,
        "count": frame["count"],
    }
    return pd.DataFrame(columns, frame.index)


_VIEWS = {"treatment": treatment, "outcome": outcome}


def view_chart(panel: Panel, kind: str, units: Any, periods: PeriodRange) -> Chart:
    """Return the chart of `panelview`."""
    return _VIEWS[string_like("kind", kind, list(_VIEWS))](panel, units=units, periods=periods)
