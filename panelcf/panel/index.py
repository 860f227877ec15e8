"""Place each input row in the unit-by-period grid."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelcf._text import counted, listed, quoted
from panelcf._types import Ints
from panelcf.errors import PanelError
from panelcf.panel import limits
from panelcf.panel.table import Table
from panelcf.reading import Periods, order_periods


@dataclass(frozen=True)
class Layout:
    """Each row's unit and period code (-1 if missing), and each cell's row (-1 if none)."""

    names: tuple[Hashable, Hashable]
    unit: Ints
    units: pd.Index
    time: Periods
    row: Ints


def lay_out(table: Table, index: object) -> Layout:
    """Read the unit and time columns, and refuse rows that share a cell."""
    names = _names(table, index)
    unit, units = factorize(table.column(names[0]))
    time = order_periods(table.quantity(names[1]))
    n, t = len(units), len(time.labels)
    if n == 0 or t == 0:
        raise PanelError(f'The index column "{names[n > 0]}" is missing in every row.')
    limits.check_grid(len(unit), n, t, names)
    placed = np.flatnonzero((unit >= 0) & (time.codes >= 0))
    cells = unit * t + time.codes
    cells = cells if len(placed) == len(cells) else cells[placed]
    row: Ints = np.full(n * t, -1, dtype=np.int32 if len(unit) < 2**31 else np.int64)
    row[cells] = placed
    if np.count_nonzero(row >= 0) < len(placed):
        repeats = np.zeros(len(unit), dtype=bool)
        repeats[placed] = pd.Series(cells).duplicated(keep=False).to_numpy()
        first = repeats.argmax()
        pair = quoted((units[unit[first]], time.labels[time.codes[first]]))
        cure = "Aggregate or drop them first."
        if repeats.mean() > 0.5:
            cure = (
                "If these are repeated cross-sections, average them to one row per pair, with "
                f'data.groupby(["{names[0]}", "{names[1]}"], as_index=False).mean(), and pass the '
                "group sizes as weights."
            )
        raise PanelError(
            f"{table.rows(repeats)} repeat a ({names[0]}, {names[1]}) pair, such as {pair}. {cure}"
        )
    return Layout(names, unit, units, time, row.reshape(n, t))


def factorize(values: pd.Series) -> tuple[Ints, pd.Index]:
    """Return codes (-1 for missing) and the distinct labels, sorted if they can be."""
    try:
        codes, labels = pd.factorize(values)
    except TypeError:
        raise PanelError(f'The column "{values.name}" holds lists or other containers.') from None
    try:
        order = labels.argsort()
    except TypeError:
        order = np.argsort([str(label) for label in labels], kind="stable")
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels))
    if (np.diff(order) < 0).any():
        codes, labels = np.append(np.argsort(order), -1)[codes], labels[order]
    return codes, labels.rename(values.name)


def clusters(table: Table, layout: Layout, column: Hashable | None) -> tuple[Ints, Ints]:
    """Return the cluster of each unit and of each row (-1 if missing)."""
    if column is None or table.label(column) == layout.names[0]:
        return np.arange(len(layout.units)), layout.unit
    codes = factorize(table.column(column))[0]
    known = (codes >= 0) & (layout.unit >= 0)
    of_unit = np.zeros(len(layout.units), dtype=np.intp)
    of_unit[layout.unit[known]] = codes[known]
    split = np.unique(layout.unit[known & (of_unit[layout.unit] != codes)])
    if len(split):
        raise PanelError(
            f'The cluster "{column}" must nest units, but it changes within '
            f"{counted(len(split), 'unit')} ({listed(layout.units[split])}). Whole units are "
            "resampled, so cluster by the unit or by a group of units."
        )
    return of_unit, codes


def _names(table: Table, index: object) -> tuple[Hashable, Hashable]:
    if index is None:
        levels = table.frame.index.names
        if len(levels) != 2 or None in levels:
            raise PanelError(
                'Name the unit and time columns, as in index=["state", "year"], or give the data '
                "a two-level index with named levels."
            )
        index = list(levels)
    if not isinstance(index, list | tuple | pd.Index | np.ndarray) or len(index) != 2:
        raise PanelError(f'index must be [unit, time], such as ["state", "year"]; got {index!r}.')
    unit, time = map(table.label, index)
    if unit == time:
        raise PanelError(f'index names "{unit}" twice. It must be [unit, time].')
    return unit, time
