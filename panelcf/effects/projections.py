"""The regression of the treated observations' effects on doses and moderators."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from panelcf._utils.arrays import Bools, Floats
from panelcf._utils.text import counted, listed
from panelcf.data.panel import NO_EVENT, Observations
from panelcf.data.table import Table
from panelcf.effects.averages import treated_rows, weights_units_equally
from panelcf.effects.estimates import Curve, LabelledEstimates, Metadata
from panelcf.effects.observations import Where, event_time_grid, values_at_rows
from panelcf.errors import DroppedDataWarning, Note, PanelError, announce
from panelcf.estimators.problem import EffectStructure
from panelcf.fitting.fit import Fit
from panelcf.fitting.inference_notes import cluster_notes, slope_notes
from panelcf.formula.build import ModelData
from panelcf.formula.covariates import design_matrix
from panelcf.formula.evaluation import FactorEvaluator
from panelcf.formula.parse import parse_terms
from panelcf.io.periods import Periods, order_periods
from panelcf.sample.estimands import projection

Project = str | pd.Series | list[Any] | None
_CURVE_POINTS = 100
_CURVE_BINS = 10


def projected_effects(
    source: ModelData,
    fit: Fit,
    project: Project,
    where: Where | None,
    weighting: str,
    context: Mapping[str, Any],
) -> LabelledEstimates:
    """Regress the effects on a constant and on terms evaluated on the treated rows alone."""
    by_unit, rows = weights_units_equally(weighting), treated_rows(source, fit, where)
    scope, text = _scope(source, fit, rows, project, context)
    terms = parse_terms(text, scope.table, "project")
    named, missing, rounding = design_matrix(scope, terms, len(rows))
    names, columns, notes = np.array(list(named)), np.array(list(named.values())), []

    complete: Bools = ~np.any([np.isnan(columns).any(axis=0), *missing.values()], axis=0)
    if not complete.all():
        missing_names = listed(name for name, is_missing in missing.items() if is_missing.any())
        if not complete.any():
            raise PanelError(f"No treated observation has a value of {missing_names}.")
        dropped = counted(np.count_nonzero(~complete), "treated observation")
        notes.append(
            Note(
                f"The projection leaves out {dropped} without {missing_names}.", DroppedDataWarning
            )
        )
    rows, columns = rows.take(complete), columns[:, complete]
    constant_only = EffectStructure(unit_effects=False, time_effects=False)
    kept = constant_only.regression(
        weight=rows.weight[:, None], x=columns[:, :, None], rounding=rounding
    ).kept
    if not len(kept):
        raise PanelError(
            f"There is nothing to project on: {listed(names)} is the same in every treated "
            "observation."
        )
    if len(kept) < len(names):
        text = "The projection drops terms collinear with the constant or earlier terms"
        notes.append(Note(f"{text}: {listed(np.delete(names, kept), 20)}.", DroppedDataWarning))

    regression = projection(fit.sample, rows, columns[kept], by_unit)
    estimates, overall = fit.estimate(regression, regression.whole)
    index = pd.Index(["Intercept", *names[kept].tolist()])
    notes += [
        *cluster_notes(fit, overall, "the projection"),
        *slope_notes(fit, estimates, [*index]),
    ]
    title = f"Projection of the effects on the treated{', units weighted equally' * by_unit}"
    if fit.scale != "level":
        notes.append(Note("The effects are in the outcome's units, and not proportional."))
    metadata = Metadata(title, fit.panel.names, notes=announce(notes), projected=True)
    used = scope.sources(factor for term in terms for factor in term.factors)
    if len(used) == 1 and (x := scope.column(str(used[0]))[complete]).dtype.kind in "iuf":
        curve = _curve(x, columns[kept], fit.effects_of(rows), rows.weights(by_unit))
        metadata = replace(metadata, curve=curve)
    return LabelledEstimates(index, estimates, fit.options, metadata)


def _scope(
    source: ModelData, fit: Fit, rows: Observations, project: Project, context: Mapping[str, Any]
) -> tuple[FactorEvaluator, str]:
    """Return the evaluation environment of these rows, with ``onset``, and the terms as text."""
    table, pieces = source.table, list[str]()
    frame = table.frame.iloc[rows.position].copy(deep=False)
    if "onset" not in table:
        onset = rows.on(event_time_grid(fit, "onset"))
        frame["onset"] = np.where(onset == NO_EVENT, np.nan, onset)
    for one in project if isinstance(project, list | tuple) else [project]:
        if isinstance(one, pd.Series):
            values = values_at_rows(source, fit, one, "project", rows.position)
            name = f"x{len(pieces) + 1}" if one.name is None else str(one.name)
            # A Series that was derived from a column has that column's name.
            while name in (so_far := Table(frame, table.loose)):
                if so_far.column(name).equals(values.reset_index(drop=True)):
                    break
                name += "_"
            frame[name] = values.array
            pieces.append(f"`{name}`")
        elif isinstance(one, str):
            pieces.append(f"`{one}`" if one in table else one)
        else:
            raise PanelError(
                'project must be a column, terms such as "dose + I(dose**2)", a Series or a list '
                f"of those; got {type(one).__name__}."
            )
    place = order_periods(table.quantity(fit.panel.names.time)).place
    clock = fit.panel.clock.astype(float)
    time = Periods(rows.period.astype(np.intp), fit.panel.periods, clock, None, place=place)
    scope = FactorEvaluator(Table(frame, table.loose), {**context, "lag": _no_lag}, rows.unit, time)
    return scope, " + ".join(pieces)


def _no_lag(*arguments: object, **options: object) -> NoReturn:
    raise PanelError(
        "project uses only treated rows, so it cannot compute a lag. Add that to the data first."
    )


def _curve(x: pd.Series, columns: Floats, effects: Floats, weight: Floats) -> Curve | None:
    """Evaluate the terms along their one variable; None if it has fewer than three values."""
    known = np.isfinite(x.to_numpy(float))
    values, first, codes = np.unique(x[known], return_index=True, return_inverse=True)
    if len(values) < 3:
        return None
    even = np.searchsorted(values, np.linspace(values[0], values[-1], _CURVE_POINTS))
    ranks = np.linspace(0, len(values) - 1, _CURVE_POINTS).astype(np.intp)
    shown = np.union1d(np.minimum(even, len(values) - 1), ranks)
    terms = np.vstack([np.ones(len(shown)), columns[:, known][:, first[shown]]]).T
    if len(values) > _CURVE_BINS:
        below = np.cumsum(np.bincount(codes)) - np.bincount(codes)
        codes = np.unique((_CURVE_BINS * below // len(codes))[codes], return_inverse=True)[1]
    at, mean = (
        np.bincount(codes, weight[known] * one[known]) / np.bincount(codes, weight[known])
        for one in (x.to_numpy(float), effects)
    )
    return Curve(pd.Index(values[shown], name=x.name), terms, pd.Series(mean, at))
