"""From a formula and a table to the panel of every complete row."""

import os
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from panelcf._text import listed
from panelcf._types import Bools, Floats
from panelcf.errors import Note, PanelError
from panelcf.panel import dating, doubts, further, variables
from panelcf.panel.borrowed import Borrowed
from panelcf.panel.covariates import design
from panelcf.panel.events import event_times
from panelcf.panel.formula import as_text, name, parse
from panelcf.panel.index import Layout, clusters, factorize, lay_out
from panelcf.panel.panel import Names, Panel
from panelcf.panel.scope import Scope
from panelcf.panel.table import Table
from panelcf.reading import as_frame


@dataclass(frozen=True)
class Columns:
    """The columns that options name."""

    index: object = field(default=None, compare=False)
    fit_weights: Hashable | None = None
    agg_weights: Hashable | None = None
    cluster: Hashable | None = None


@dataclass(frozen=True)
class Source:
    """The user's table, and the panel of its complete rows before any sample rule."""

    formula: str
    table: Table
    columns: Columns
    panel: Panel
    effects_text: str
    intercept: bool
    #: How many rows lack each variable that has missing values.
    missing: dict[str, int]
    #: How many units have no known treatment status in any period.
    statusless: int
    #: The terms on the right that are computed from the outcome.
    from_outcome: tuple[str, ...]
    notes: tuple[Note, ...]
    borrowed: Borrowed


def build(formula: str, data: object, columns: Columns, context: Mapping[str, Any]) -> Source:
    """Evaluate the formula and lay the result out by unit and period."""
    formula = as_text(formula)
    table = data if isinstance(data, Table) else _table(data)
    parts = parse(formula, table)
    layout = lay_out(table, columns.index)
    scope = Scope(table, context, layout.unit, layout.time)
    from_outcome = variables.check_roles(scope, parts, layout.names)
    row, time = layout.row, layout.time

    y = variables.outcome(scope, parts.outcome)
    status, warned = dating.read_treatment(scope, parts.treatment, layout)
    x, lacking = design(scope, parts.covariates, row.size)
    blocks = further.evaluate(scope, parts.effects, time, row.size) if parts.effects else []
    weighting = (columns.fit_weights, columns.agg_weights)
    weights = {column: variables.weights(scope, column) for column in dict.fromkeys(weighting)}
    cluster, row_cluster = clusters(table, layout, columns.cluster)

    named = {str(key): np.isnan(one) for key, one in weights.items() if one is not None}
    named |= {str(layout.names[0]): layout.unit < 0, str(layout.names[1]): time.codes < 0}
    if columns.cluster is not None:
        named[str(columns.cluster)] = row_cluster < 0
    gaps: dict[str, Bools] = {}
    sides = (parts.outcome, y), (parts.treatment, status)
    blamed = [scope.blame(term.factors, np.isnan(values), name(term)) for term, values in sides]
    for found in (*blamed, lacking, named, *(block.missing for block in blocks)):
        gaps |= {key: rows | gaps[key] if key in gaps else rows for key, rows in found.items()}
    missing = {key: int(np.count_nonzero(gap)) for key, gap in gaps.items() if gap.any()}
    complete = np.ones(len(y), dtype=bool)
    for key in missing:
        complete &= ~gaps[key]
    if not complete.any():
        worst = sorted(missing, key=missing.__getitem__, reverse=True)
        raise PanelError(
            f'No row is complete: "{worst[0]}" alone is missing in '
            f"{missing[worst[0]]:,} of {len(y):,} rows."
        )
    observed = (row >= 0) & complete[row]
    hidden = None if observed.all() else ~observed

    def grid(values: Floats, out: Floats | None = None) -> Floats:
        spread: Floats = values.take(row, mode="wrap", out=out)
        if hidden is not None:
            spread[hidden] = 0
        return spread

    covariates = np.empty((len(x), *row.shape))
    for values, out in zip(x.values(), covariates, strict=True):
        grid(values, out)
    known = np.where(np.isnan(status), -1, status).astype(np.int8)[row]
    known[row < 0] = -1
    statusless = int(np.count_nonzero((known < 0).all(axis=1)))
    dating.fill_absent(scope, parts.treatment, layout, status, known)
    treated = known == 1
    grids = {key: None if one is None else grid(one) for key, one in weights.items()}
    effects = None
    if blocks:
        cells = np.flatnonzero(observed)
        effects = further.assemble(blocks, row.ravel()[cells], cells, row.shape, layout.names)
    panel = Panel(
        Names(
            name(parts.outcome),
            name(parts.treatment),
            tuple(x),
            *layout.names,
            layout.names[0] if columns.cluster is None else table.label(columns.cluster),
        ),
        layout.units,
        time.labels,
        np.arange(len(time.labels)),
        time.positions,
        row,
        observed,
        grid(y),
        covariates,
        treated,
        *event_times(known),
        np.where(treated.any(axis=1), treated.argmax(axis=1), -1),
        cluster,
        grids[columns.fit_weights],
        grids[columns.agg_weights],
        effects,
    )
    remarks = [
        *([time.note] if time.note else []),
        *variables.about_dates(scope),
    ]
    warned += [
        *dating.about_undated(known, layout),
        *_about_ids(scope, layout, columns, blocks),
    ]
    return Source(
        formula,
        table,
        columns,
        panel,
        parts.effects_text,
        parts.intercept,
        missing,
        statusless,
        from_outcome,
        (*map(Note, remarks), *scope.lags.notes, *warned),
        Borrowed(scope.borrowed, formula),
    )


def _about_ids(
    scope: Scope, layout: Layout, columns: Columns, blocks: list[further.Block]
) -> Iterator[Note]:
    period, table = layout.time.codes, scope.table
    yield from doubts.about_twins(layout.names[0], layout.unit, layout.units, period)
    groups = [label for block in blocks for label in block.labels]
    named = groups if columns.cluster is None else [*groups, table.label(columns.cluster)]
    for label in dict.fromkeys(one for one in named if one not in layout.names):
        yield from doubts.about_twins(label, *factorize(table.column(label)))
        if label in groups:
            yield from doubts.about_continuous(label, scope.column(str(label)), layout.unit, period)


def _table(data: object) -> Table:
    frame = as_frame(data)
    if frame.empty:
        raise PanelError("The data have no rows." if len(frame.columns) else "The data are empty.")
    # Results read columns later, so they need a view that the user's edits cannot reach. Under
    # the copy-on-write of pandas 3 a shallow copy is one.
    snapshot = frame.copy(deep=int(pd.__version__.split(".")[0]) < 3)
    return Table(snapshot, loose=isinstance(data, str | os.PathLike))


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
        raise PanelError(
            f'The treatment "{names.treatment}" never varies within a unit, so it marks the '
            "treated group rather than the treated periods. Multiply it by an indicator of the "
            f'periods after adoption, as in "{names.outcome} ~ {names.treatment}:I({names.time} '
            f'>= {listed(panel.periods[len(panel.periods) // 2 :][:1])})", and check that index '
            "is [unit, time]."
        )
