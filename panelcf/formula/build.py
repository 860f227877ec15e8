"""From a formula and a table to the panel of every complete row."""

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from panelcf._utils.arguments import bool_like, int_like
from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.text import plain, quoted
from panelcf.data import input_warnings
from panelcf.data.index import (
    ClusterDimensions,
    PanelLayout,
    build_layout,
    factorize,
    with_joined_time,
)
from panelcf.data.panel import Names, Panel, Respondents, event_times
from panelcf.data.predictors import PredictorOptions, Predictors
from panelcf.data.table import Table
from panelcf.errors import Note, PanelError
from panelcf.formula import fixed_effects, treatment_timing, variables
from panelcf.formula.covariates import design_matrix
from panelcf.formula.evaluation import EvalEnvironment, FactorEvaluator
from panelcf.formula.parse import check_formula_type, parse, term_name
from panelcf.io.read import as_frame

#: The unit's column or columns, and those of time.
Index = Sequence[Hashable | Sequence[Hashable]] | None
_NO_ROWS: Ints = np.empty(0, dtype=np.intp)


@dataclass(frozen=True)
class DataOptions:
    """The options that decide how the table is read."""

    index: object = field(default=None, compare=False)
    fit_weights: Hashable | None = None
    agg_weights: Hashable | None = None
    cluster: object = None
    cross_sections: bool = False
    anticipation: int = 0
    predictors: PredictorOptions | None = None
    exposure: Hashable | None = None

    @classmethod
    def read(
        cls,
        index: object,
        *,
        weights: Any,
        cluster: object,
        anticipation: object,
        fit_weights: Any = None,
        agg_weights: Any = None,
        cross_sections: object = False,
        predictors: object = None,
        predictor_weights: object = None,
        exposure: Any = None,
    ) -> "DataOptions":
        """Check the user's options."""
        columns = {"weights": weights, "fit_weights": fit_weights, "agg_weights": agg_weights}
        columns["exposure"] = exposure
        if not isinstance(cluster, list | tuple):
            columns["cluster"] = cluster
        for option, column in columns.items():
            if not isinstance(column, str | int | None):
                raise PanelError(
                    f"{option} must be the name of one column, not a {type(column).__name__}. "
                    "Add it to the data first."
                )
        if weights is not None and (fit_weights is not None or agg_weights is not None):
            raise PanelError(
                "weights sets both fit_weights and agg_weights. Give it or them, not both."
            )
        return cls(
            index=index,
            fit_weights=fit_weights if weights is None else weights,
            agg_weights=agg_weights if weights is None else weights,
            cluster=cluster,
            cross_sections=bool_like("cross_sections", cross_sections),
            anticipation=int_like("anticipation", anticipation, 0),
            predictors=PredictorOptions.read(predictors, predictor_weights),
            exposure=exposure,
        )


@dataclass(frozen=True)
class ModelData:
    """The user's table, and the panel of its complete rows before any sample rule."""

    formula: str
    table: Table
    columns: DataOptions
    panel: Panel
    effects_text: str
    intercept: bool
    #: How many rows lack each variable that has missing values.
    missing: dict[str, int]
    #: The rows of a cross-section that are left out as both their weights are zero.
    zero_weight_rows: Ints
    #: The rows that are left out as they cannot be imputed, though others in their cells can.
    unimputable_rows: Ints
    #: Why the clusters do not nest units, if they do not.
    not_nested_reason: str
    #: How many units have no known treatment status in any period.
    n_units_without_status: int
    #: The terms on the right that are computed from the outcome.
    from_outcome: tuple[str, ...]
    notes: tuple[Note, ...]
    environment: EvalEnvironment


def build(
    formula: str,
    data: object,
    columns: DataOptions,
    context: Mapping[str, Any],
    unimputable_rows: Ints = _NO_ROWS,
) -> ModelData:
    """Evaluate the formula, and arrange the complete rows by unit and period.

    ``context`` has the caller's variables, and ``unimputable_rows`` the rows to leave out.
    """
    formula = check_formula_type(formula)
    table = data if isinstance(data, Table) else as_table(data)
    table = with_joined_time(table, columns.index)
    parts = parse(formula, table)
    layout = build_layout(table, columns.index, columns.cross_sections)
    scope = FactorEvaluator(table, context, layout.unit, layout.time)
    from_outcome = variables.check_roles(scope, parts, layout.names)
    size, time = max(layout.row.size, len(table.frame) * layout.repeated), layout.time

    y = variables.outcome(scope, parts.outcome)
    status, input_notes = treatment_timing.read_treatment(scope, parts.treatment, layout)
    x, x_missing, rounding = design_matrix(scope, parts.covariates, size)
    blocks = fixed_effects.evaluate(scope, parts.effects, size) if parts.effects else []
    weighting = (columns.fit_weights, columns.agg_weights)
    weights = {column: variables.weights(scope, column) for column in dict.fromkeys(weighting)}
    dimensions = ClusterDimensions.read(table, layout, columns.cluster)

    exposure = variables.exposure(scope, columns.exposure)
    named = weights | {columns.exposure: exposure}
    option_missing = {str(key): np.isnan(one) for key, one in named.items() if one is not None}
    option_missing |= {str(layout.names[0]): layout.unit < 0, str(layout.names[1]): time.codes < 0}
    option_missing |= {
        str(key): codes < 0 for key, codes in zip(dimensions.names, dimensions.codes, strict=True)
    }
    sides = (parts.outcome, y), (parts.treatment, status)
    attributed = [
        scope.attribute_missing(term.factors, np.isnan(values), term_name(term))
        for term, values in sides
    ]
    complete, missing = _complete_rows(
        [*attributed, x_missing, option_missing, *(block.missing for block in blocks)]
    )
    fit_weight, agg_weight = (weights[column] for column in weighting)
    zero_weight_rows, complete[unimputable_rows] = _NO_ROWS, False
    if layout.repeated and fit_weight is not None and agg_weight is not None:
        zero_weight_rows = np.flatnonzero(complete & (fit_weight == 0) & (agg_weight == 0))
        complete[zero_weight_rows] = False
    row = layout.row_of_cell(complete)

    cell_status = treatment_timing.status_by_cell(parts.treatment, layout, status)
    n_units_without_status = int(np.count_nonzero((cell_status < 0).all(axis=1)))
    treatment_timing.fill_absent_cells(scope, parts.treatment, layout, status, cell_status)
    treated, (onset, exit_time) = cell_status == 1, event_times(cell_status)
    upcoming, upcoming_notes = treatment_timing.upcoming(
        scope, parts.treatment, layout, status, columns.anticipation
    )
    cluster, cell_clusters, not_nested_reason = dimensions.assign(layout, complete, row)
    unit_name, time_name = layout.names
    names = Names(
        outcome=term_name(parts.outcome),
        treatment=term_name(parts.treatment),
        covariates=tuple(x),
        unit=unit_name,
        time=time_name,
        cluster=dimensions.name(layout),
        unit_columns=layout.unit_columns,
    )
    panel = Panel(
        names=names,
        units=layout.units,
        periods=time.labels,
        position=np.arange(len(time.labels)),
        clock=time.positions,
        observed=row >= 0,
        treated=treated,
        onset=onset,
        exit=exit_time,
        adoption=np.where(treated.any(axis=1), treated.argmax(axis=1), -1),
        upcoming=upcoming,
        rounding=rounding,
        cluster=cluster,
        cell_clusters=cell_clusters,
        absorbed=fixed_effects.assemble(blocks, layout, complete, row) if blocks else None,
        predictors=_predictors(scope, layout, columns.predictors),
        exposure=exposure,
        **_grids(layout, complete, row, [y, *x.values()], fit_weight, agg_weight),
    )
    remarks = [
        *([time.note] if time.note else []),
        *variables.missing_date_notes(scope),
    ]
    input_notes += [
        *upcoming_notes,
        *treatment_timing.undated_switch_notes(cell_status, layout),
        *_id_warnings(scope, layout, dimensions, blocks),
    ]
    return ModelData(
        formula=formula,
        table=table,
        columns=columns,
        panel=panel,
        effects_text=parts.effects_text,
        intercept=parts.intercept,
        missing=missing,
        zero_weight_rows=zero_weight_rows,
        unimputable_rows=unimputable_rows,
        not_nested_reason=not_nested_reason,
        n_units_without_status=n_units_without_status,
        from_outcome=from_outcome,
        notes=(*map(Note, remarks), *scope.time_notes, *input_notes),
        environment=EvalEnvironment(scope.environment, formula),
    )


def as_table(data: object) -> Table:
    """Read the user's table or file."""
    frame = as_frame(data)
    if frame.empty:
        raise PanelError("The data have no rows." if len(frame.columns) else "The data are empty.")
    # Results read columns later, so they need a view that the user's edits cannot reach. Under
    # the copy-on-write of pandas 3 a shallow copy is one.
    snapshot = frame.copy(deep=int(pd.__version__.split(".")[0]) < 3)
    return Table(snapshot, loose=isinstance(data, str | os.PathLike))


def cross_section_advice(panel: Panel) -> str:
    """Return advice if the units look like the respondents of a cross-section."""
    if np.mean(panel.observed.sum(axis=1) > 1) > 0.1:
        return ""
    return (
        f'Nearly every "{panel.names.unit}" is seen in one period only. If they are respondents, '
        f'take their group as the unit, as in index=["state", {quoted(panel.names.time)}], and '
        "pass cross_sections=True."
    )


def check_variation(panel: Panel, fitted: Bools, unit_effects: bool) -> None:
    """Refuse a treatment that leaves nothing to fit or nothing to impute."""
    names, treated = panel.names, panel.observed & panel.treated
    if not treated.any():
        raise PanelError(
            f'There is no treated observation: "{names.treatment}" is 0 in every complete row. '
            "The first term on the right of the formula must be the treatment."
        )
    if not fitted.any():
        raise PanelError(
            f'There is no untreated observation to fit: "{names.treatment}" is 1 in every '
            "complete row with a positive weight."
        )
    if unit_effects and not (treated.any(axis=1) & (panel.observed & ~treated).any(axis=1)).any():
        if cross_section_advice(panel):
            raise PanelError(
                f"The unit fixed effects cannot be estimated. {cross_section_advice(panel)}"
            )
        middle = panel.periods[len(panel.periods) // 2]
        period = plain(middle) if pd.api.types.is_number(middle) else f"'{plain(middle)}'"
        raise PanelError(
            f'The treatment "{names.treatment}" never varies within a unit, so it marks the '
            "treated group rather than the treated periods. Multiply it by an indicator of the "
            f'periods after adoption, as in "{names.outcome} ~ {names.treatment}:I({names.time} '
            f'>= {period})", and check that index is [unit, time].'
        )


def _complete_rows(missing_masks: list[dict[str, Bools]]) -> tuple[Bools, dict[str, int]]:
    """Return the rows that lack nothing, and how many lack each variable that any does."""
    masks: dict[str, Bools] = {}
    for found in missing_masks:
        masks |= {key: rows | masks[key] if key in masks else rows for key, rows in found.items()}
    missing = {key: int(np.count_nonzero(mask)) for key, mask in masks.items() if mask.any()}
    complete = np.ones_like(next(iter(masks.values())))
    for key in missing:
        complete &= ~masks[key]
    if not complete.any():
        worst = max(missing, key=missing.__getitem__)
        raise PanelError(
            f'No row is complete: "{worst}" alone is missing in '
            f"{missing[worst]:,} of {len(complete):,} rows."
        )
    return complete, missing


def _grids(
    layout: PanelLayout,
    complete: Bools,
    row: Ints,
    columns: list[Floats],
    fit_weight: Floats | None,
    agg_weight: Floats | None,
) -> dict[str, Any]:
    """Return the members of a `Panel` that hold the outcome, the covariates and the weights."""
    if layout.repeated:
        if not complete.any():
            raise PanelError("Every complete row has a weight of zero.")
        rows = np.flatnonzero(complete)
        respondents = Respondents.from_rows(
            rows, layout.cell, row.size, columns, fit_weight, agg_weight
        )
        values = respondents.means.reshape(len(columns), *row.shape)
        fit, agg = (
            respondents.fit_total.reshape(row.shape),
            respondents.agg_total.reshape(row.shape),
        )
        grids = {"row": np.arange(row.size).reshape(row.shape), "respondents": respondents}
        return grids | {"y": values[0], "x": values[1:], "fit_weight": fit, "agg_weight": agg}
    unobserved = np.flatnonzero(row < 0)

    def grid(values: Floats, out: Floats | None = None) -> Floats:
        on_grid: Floats = values.take(row, mode="wrap", out=out)
        on_grid.flat[unobserved] = 0
        return on_grid

    x = np.empty((len(columns) - 1, *row.shape))
    for values, out in zip(columns[1:], x, strict=True):
        grid(values, out)
    weights = {"fit_weight": fit_weight, "agg_weight": agg_weight}
    grids = {key: None if one is None else grid(one) for key, one in weights.items()}
    return grids | {"row": row, "respondents": None, "y": grid(columns[0]), "x": x}


def _predictors(
    scope: FactorEvaluator, layout: PanelLayout, asked: PredictorOptions | None
) -> Predictors | None:
    """Read a synthetic control's predictors from all rows, complete or not."""
    if asked is None:
        return None
    if layout.repeated:
        raise PanelError(
            "predictors needs one row for each unit and period. Aggregate the cross-sections first."
        )
    grids = {}
    for column, _ in asked.terms:
        values = variables.numbers(scope, scope.table.quantity(column), f'The predictor "{column}"')
        grids[column] = np.where(layout.row >= 0, values[layout.row], np.nan)
    return asked.evaluate(grids, layout.time.labels)


def _id_warnings(
    scope: FactorEvaluator,
    layout: PanelLayout,
    dimensions: ClusterDimensions,
    blocks: list[fixed_effects.EvaluatedEffect],
) -> Iterator[Note]:
    """Yield the input warnings on the columns that identify units, groups and clusters."""
    period, table = layout.time.codes, scope.table
    if len(layout.unit_columns) == 1:
        yield from input_warnings.variant_spellings(
            layout.names[0], layout.unit, layout.units, period
        )
    groups = [label for block in blocks for label in block.labels]
    clusters = [label for dimension in dimensions.columns for label in dimension]
    named = [*layout.unit_columns, *groups, *clusters]
    for label in dict.fromkeys(one for one in named if one not in layout.names):
        codes, levels = factorize(table.column(label))
        yield from input_warnings.variant_spellings(label, codes, levels)
        if label in groups and label not in layout.unit_columns:
            yield from input_warnings.continuous_fixed_effect(
                label, scope.column(str(label)), layout.unit, period
            )
