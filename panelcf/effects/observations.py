"""A fit's observations as the user sees them: ``res.cells``, ``by`` and ``where``."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from panelcf._utils.arrays import Bools, Ints
from panelcf.data.index import factorize
from panelcf.data.panel import NO_EVENT, Observations, Panel
from panelcf.errors import PanelError
from panelcf.fitting.fit import Fit
from panelcf.formula.build import ModelData
from panelcf.sample.estimands import weighted

By = Hashable | list[Any] | pd.Series | None
Where = Callable[[pd.DataFrame], Any] | pd.Series | np.ndarray | list[bool]


def event_time_grid(fit: Fit, anchor: str) -> Ints:
    """Return each cell's event time, (N, T), relative to ``anchor``.

    Anticipation cells have none relative to an exit, nor carryover cells relative to an onset.
    """
    panel, rules = fit.panel, fit.options.rules
    if anchor == "exit" and rules.anticipation:
        return np.where(panel.before_onset(rules.anticipation), NO_EVENT, panel.exit)
    if anchor == "onset" and rules.carryover_rm:
        return np.where(panel.after_exit(1, rules.carryover_rm), NO_EVENT, panel.onset)
    return panel.exit if anchor == "exit" else panel.onset


def event_study_cells(fit: Fit, anchor: str) -> Bools:
    """Mark the cells that have an event time and a positive weight."""
    return weighted(fit.panel, event_time_grid(fit, anchor) != NO_EVENT)


def unit_labels(panel: Panel) -> pd.Index:
    """Return the units, with a level for each column that names them."""
    columns = panel.names.unit_columns
    return pd.MultiIndex.from_tuples(panel.units, names=columns) if columns[1:] else panel.units


def row_frame(
    source: ModelData, panel: Panel, rows: Observations, columns: dict[str, Any]
) -> pd.DataFrame:
    """Return a frame on the input's index, with the unit, the time and these columns."""
    order, units = np.argsort(rows.position, kind="stable"), unit_labels(panel)
    arrays = [units.get_level_values(i).array.take(rows.unit[order]) for i in range(units.nlevels)]
    arrays.append(panel.periods.array.take(rows.period[order]))
    for name, given in columns.items():
        values = given[order]
        if name in ("onset", "exit"):
            values = pd.arrays.IntegerArray(values.astype(np.int64), values == NO_EVENT)
        arrays.append(values)
    frame = pd.DataFrame(dict(enumerate(arrays)), copy=False)
    frame.columns = pd.Index([*panel.names.unit_columns, panel.names.time, *columns])
    frame.index = source.table.frame.index[rows.position[order]]
    return frame


def all_cells(source: ModelData, fit: Fit) -> pd.DataFrame:
    """Return ``FectResults.cells``."""
    panel = fit.panel
    rows = panel.observations(panel.observed)
    effect = fit.effects_of(rows)
    columns = {
        "treated": rows.on(panel.treated),
        "onset": rows.on(event_time_grid(fit, "onset")),
        "exit": rows.on(panel.exit),
        "outcome": rows.outcome,
        "counterfactual": rows.outcome - effect,
        "effect": effect,
        "leverage": rows.on(fit.leverage),
    }
    return row_frame(source, panel, rows, columns)


def select(source: ModelData, fit: Fit, where: Where | None) -> Bools | None:
    """Return the input's rows that a mask, or a function of the cells, picks; None for all."""
    if where is None:
        return None
    mask = where(all_cells(source, fit)) if callable(where) else where
    if isinstance(mask, str) or np.ndim(mask) != 1:
        raise PanelError(
            'where must be a mask, such as data["region"] == "South", or a function of res.cells, '
            'such as lambda cells: cells["onset"] <= 3.'
        )
    kept = kept_positions(fit)
    values = values_at_rows(source, fit, mask, "where", kept)
    if pd.api.types.infer_dtype(values.dropna()) not in ("boolean", "empty"):
        raise PanelError(f"where must hold True and False, but its type is {values.dtype}.")
    chosen = np.zeros(len(source.table.frame), dtype=bool)
    chosen[kept] = values.astype("boolean").to_numpy(dtype=bool, na_value=False)
    return chosen


def groups(
    source: ModelData, fit: Fit, by: object, rows: Observations
) -> list[tuple[Ints, pd.Index]]:
    """Return each key's codes for the observations, and its labels. Missing is a group too."""
    keys = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    return [_group_key(source, fit, key, rows) for key in keys]


def _group_key(source: ModelData, fit: Fit, key: Any, rows: Observations) -> tuple[Ints, pd.Index]:
    panel, table = fit.panel, source.table
    not_a_column = isinstance(key, str) and key not in table
    if isinstance(key, pd.Series | np.ndarray):
        values = values_at_rows(source, fit, key, "by", rows.position)
    elif not_a_column and key == "cohort":
        return panel.adoption[rows.unit], source.panel.periods.rename("cohort")
    elif not_a_column and key in ("onset", "exit"):
        times = rows.on(event_time_grid(fit, key)).astype(np.int64)
        values = pd.Series(pd.arrays.IntegerArray(times, times == NO_EVENT), name=key)
    else:
        label: Hashable = key if not_a_column and key == panel.names.unit else table.label(key)
        if label == panel.names.unit:
            return rows.unit, panel.units
        if label == panel.names.time:
            return rows.period, panel.periods
        values = table.column(label).iloc[rows.position]
    codes, labels = factorize(values)
    if (codes < 0).any():
        codes = np.where(codes < 0, len(labels), codes)
        labels = labels.insert(len(labels), np.nan)
    return codes, labels


def kept_positions(fit: Fit) -> Ints:
    """Return the positions in the data of the rows that the fit keeps."""
    return np.sort(fit.panel.observations(fit.panel.observed).position)


def values_at_rows(source: ModelData, fit: Fit, values: Any, what: str, rows: Ints) -> pd.Series:
    """Return a user's values at the positions ``rows`` of the data.

    The values may line up with the data or with ``res.cells``. ``what`` names the argument in an
    error.
    """
    index, labelled = source.table.frame.index, isinstance(values, pd.Series)
    series: pd.Series = values if labelled else pd.Series(np.asarray(values), name="group")
    if len(series) == len(index) and (not labelled or series.index.equals(index)):
        return series.iloc[rows]
    kept = kept_positions(fit)
    if len(series) == len(kept) and (not labelled or series.index.equals(index[kept])):
        positions = np.searchsorted(kept, rows)
    elif labelled and series.index.is_unique and index.is_unique:
        positions = series.index.get_indexer(index[rows])
    else:
        positions = np.array([-1])
    if (positions < 0).any():
        raise PanelError(
            f"{what} has {len(series):,} values that do not line up with the data's "
            f"{len(index):,} rows or the {len(kept):,} rows of res.cells."
        )
    return series.iloc[positions]
