"""A fit's cells in the user's terms: as rows, as groups and as selections."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from panelcf._types import Bools, Ints
from panelcf.errors import PanelError
from panelcf.fitting.fit import Fit
from panelcf.panel.build import Source
from panelcf.panel.events import NO_EVENT
from panelcf.panel.index import factorize
from panelcf.panel.panel import Panel

By = Hashable | list[Any] | pd.Series | None
Where = Callable[[pd.DataFrame], Any] | pd.Series | np.ndarray | list[bool]


def _in_input_order(panel: Panel, cells: Bools) -> tuple[Ints, Ints]:
    """Return the units and periods of the cells, in the order of the input's rows."""
    unit, period = np.nonzero(cells)
    order = np.argsort(panel.row[unit, period], kind="stable")
    return unit[order], period[order]


def event_grid(fit: Fit, anchor: str) -> Ints:
    """Return event time. Cells that ``carryover_rm`` removes do not lead up to the next onset."""
    panel, removed = fit.panel, fit.options.rules.carryover_rm
    if anchor == "exit":
        return panel.exit
    return np.where(panel.after_exit(1, removed), NO_EVENT, panel.onset) if removed else panel.onset


def cell_frame(source: Source, panel: Panel, cells: Bools, columns: dict[str, Any]) -> pd.DataFrame:
    """Return the index columns and these (N, T) grids, one row per cell on the input's index."""
    at = _in_input_order(panel, cells)
    arrays = [panel.units.array.take(at[0]), panel.periods.array.take(at[1])]
    for name, grid in columns.items():
        values = grid[at]
        if name in ("onset", "exit"):
            values = pd.arrays.IntegerArray(values.astype(np.int64), values == NO_EVENT)
        arrays.append(values)
    frame = pd.DataFrame(dict(enumerate(arrays)), copy=False)
    frame.columns = pd.Index([panel.names.unit, panel.names.time, *columns])
    frame.index = source.table.frame.index[panel.row[at]]
    return frame


def all_cells(source: Source, fit: Fit) -> pd.DataFrame:
    """Return ``FectResults.cells``."""
    panel = fit.panel
    columns = {
        "treated": panel.treated,
        "onset": event_grid(fit, "onset"),
        "exit": panel.exit,
        "outcome": panel.y,
        "counterfactual": panel.y - fit.effect,
        "effect": fit.effect,
        "leverage": fit.leverage,
    }
    return cell_frame(source, panel, panel.observed, columns)


def select(source: Source, fit: Fit, where: Where) -> Bools:
    """Return the cells that a mask, or a function of the cells, picks."""
    mask = where(all_cells(source, fit)) if callable(where) else where
    if isinstance(mask, str) or np.ndim(mask) != 1:
        raise PanelError(
            'where must be a mask, such as data["region"] == "South", or a function of res.cells, '
            'such as lambda cells: cells["onset"] <= 3.'
        )
    values = _per_cell(source, fit, mask, "where", fit.panel.observed)
    if pd.api.types.infer_dtype(values.dropna()) not in ("boolean", "empty"):
        raise PanelError(f"where must hold True and False, but its type is {values.dtype}.")
    chosen = np.zeros_like(fit.panel.observed)
    chosen[fit.panel.observed] = values.astype("boolean").to_numpy(dtype=bool, na_value=False)
    return chosen


def groups(source: Source, fit: Fit, by: object, cells: Bools) -> list[tuple[Ints, pd.Index]]:
    """Return each key's codes for the cells, and its labels. Missing is a group of its own."""
    keys = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    return [_group(source, fit, key, cells) for key in keys]


def _group(source: Source, fit: Fit, key: Any, cells: Bools) -> tuple[Ints, pd.Index]:
    panel, table = fit.panel, source.table
    unit, period = np.nonzero(cells)
    special = isinstance(key, str) and key not in table
    if isinstance(key, pd.Series | np.ndarray):
        values = _per_cell(source, fit, key, "by", cells)
    elif special and key == "cohort":
        return panel.adoption[unit], source.panel.periods.rename("cohort")
    elif special and key in ("onset", "exit"):
        times = event_grid(fit, key)[cells].astype(np.int64)
        values = pd.Series(pd.arrays.IntegerArray(times, times == NO_EVENT), name=key)
    else:
        label: Hashable = table.label(key)
        if label in (panel.names.unit, panel.names.time):
            return (unit, panel.units) if label == panel.names.unit else (period, panel.periods)
        values = table.column(label).iloc[panel.row[cells]]
    codes, labels = factorize(values)
    if (codes < 0).any():
        codes = np.where(codes < 0, len(labels), codes)
        labels = labels.insert(len(labels), np.nan)
    return codes, labels


def _per_cell(source: Source, fit: Fit, values: Any, what: str, cells: Bools) -> pd.Series:
    """Read values given for the rows of the data or of ``res.cells``, in the cells' order."""
    index, rows = source.table.frame.index, fit.panel.row[cells]
    kept = np.sort(fit.panel.row[fit.panel.observed])
    labelled = isinstance(values, pd.Series)
    series = values if labelled else pd.Series(np.asarray(values), name="group")
    if len(series) == len(index) and (not labelled or series.index.equals(index)):
        positions = rows
    elif len(series) == len(kept) and (not labelled or series.index.equals(index[kept])):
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
    chosen: pd.Series = series.iloc[positions]
    return chosen
