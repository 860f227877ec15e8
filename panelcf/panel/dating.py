"""When spells begin and end, where the rows alone do not show it."""

import re
import warnings
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from panelcf._text import counted, listed
from panelcf._types import Floats, Ints
from panelcf.errors import Note, PanelError, PanelWarning
from panelcf.panel import variables
from panelcf.panel.formula import is_column, name
from panelcf.panel.index import Layout
from panelcf.panel.scope import Scope
from panelcf.panel.table import Table
from panelcf.reading import Periods
from panelcf.reading.axis import uneven_gaps

_YEARS = 1000


def read_treatment(scope: Scope, term: Term, layout: Layout) -> tuple[Floats, list[Note]]:
    """Return each row's status, with an adoption date of 0 read as never."""
    time, status = layout.names[1], variables.treatment(scope, term, layout.names[1])
    sources = scope.sources(term.factors)
    if time not in sources or layout.time.labels.dtype.kind not in "iuf":
        return status, []
    first, last = layout.time.labels[[0, -1]]
    for source in sources:
        dates = scope.column(str(source))
        if source == time or dates.dtype.kind not in "iuf" or first <= 0:
            continue
        # Among years no such code is a date. Among counts it may be, if others mean never.
        code = (dates <= 0 if first > _YEARS else dates == 0).to_numpy()
        doubtful = first <= _YEARS and (dates.hasnans or (dates < 0).any())
        spoken = re.search(rf"{re.escape(str(source))}`?\s*(==|<=?)\s*-?\d", name(term))
        if doubtful or spoken or not code.any() or not (status[code] == 1).all():
            continue
        if dates[~code].between(first, last).any() and _by(dates, scope.unit) is not None:
            status[code] = 0
            text = (
                f'In "{name(term)}", a "{source}" of {listed(dates[code].unique())} is read as '
                f"never, for {counted(len(np.unique(scope.unit[code])), 'unit')}. To say so "
                f'yourself, write "I(({time} >= {source}) & ({source} > 0))". If it means treated '
                "from the start, give those units the first period instead."
            )
            return status, [Note(text, PanelWarning)]
    return status, []


def _by(values: pd.Series, key: Ints) -> Ints | None:
    """Return a row that has each key's value, or None if the values vary within a key."""
    codes, row = pd.factorize(values)[0], np.zeros(key.max() + 1, dtype=np.intp)
    row[key[key >= 0]] = np.flatnonzero(key >= 0)
    known = (key >= 0) & (codes >= 0)
    row[key[known]] = np.flatnonzero(known)
    return row if (codes[row[key[known]]] == codes[known]).all() else None


def fill_absent(scope: Scope, term: Term, layout: Layout, status: Floats, known: Ints) -> None:
    """Give ``known`` the status of cells with no row, if the formula needs no row to tell it.

    It does not, if each column in it belongs to the unit or to the period, or is event time.
    """
    unit, period = np.nonzero(layout.row < 0)
    sources, n = scope.sources(term.factors), len(status)
    if not len(unit) or (len(sources) < 2 and all(map(is_column, term.factors))):
        return
    columns: dict[Hashable, pd.Series] = {}
    for source in dict.fromkeys([*sources, layout.names[1]]):
        if (longer_column := _extended(scope, source, unit, period)) is None:
            return
        columns[source] = longer_column
    time = layout.time
    longer = Periods(np.r_[time.codes, period], time.labels, time.positions, None)
    table = Table(pd.DataFrame(columns), scope.table.loose)
    wider = Scope(table, scope.context, np.r_[layout.unit, unit], longer)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PanelWarning)  # the rows have had these already
            found = read_treatment(wider, term, layout)[0]
    except PanelError:
        return
    if np.array_equal(found[:n], status, equal_nan=True):
        known[unit, period] = np.nan_to_num(found[n:], nan=-1)


def _extended(scope: Scope, source: Hashable, unit: Ints, period: Ints) -> pd.Series | None:
    """Append a column's values in these cells, if its other rows imply them."""
    values, time, n = scope.table.column(source), scope.time, len(scope.unit)
    keys = [(time.codes, period), (scope.unit, unit)]
    # A date that only the treated have is the unit's, even if all of them share it.
    for key, wanted in keys[::-1] if values.hasnans else keys:
        if (row := _by(values, key)) is not None:
            return values.take(np.r_[:n, row[wanted]]).reset_index(drop=True)
    if (numbers := scope.column(str(source))).dtype.kind in "iuf":
        for clock in (time.positions, np.arange(len(time.positions))):
            start = (numbers - clock[time.codes]).round(9)
            if (row := _by(start, scope.unit)) is not None:
                implied = start.to_numpy(float)[row[unit]] + clock[period]
                return pd.Series(np.concatenate([numbers.to_numpy(float), implied]), dtype=float)
    return None


def about_undated(known: Ints, layout: Layout) -> Iterator[Note]:
    """Count the switches that happen somewhere within a gap, a unit's own or the whole panel's."""
    units, skipped = layout.units, uneven_gaps(layout.time.positions)
    # Uneven steps that keep recurring, as at weekends, are the calendar's own.
    skipped &= np.count_nonzero(skipped) <= max(len(skipped) / 7, 1)
    if not ((known < 0).any() or skipped.any()):
        return
    seen = np.where(known >= 0, np.arange(known.shape[1], dtype=np.int32), 0)
    before = np.take_along_axis(known, np.maximum.accumulate(seen, axis=1), axis=1)[:, :-1]
    hidden = ((known[:, :-1] < 0) | skipped) & (known[:, 1:] + before == 1)
    if hidden.any():
        onsets = np.count_nonzero(hidden & (before == 0))
        counts = {"onset": onsets, "exit": np.count_nonzero(hidden) - onsets}
        what = " and ".join(counted(count, noun) for noun, count in counts.items() if count)
        yield Note(
            f"Gaps in the data hide the date of {what}, in {listed(units[hidden.any(axis=1)])}. "
            "Event time puts each at the first row that shows it, which may be too late. If you "
            "know the dates, add the absent rows with their treatment and no outcome.",
            PanelWarning,
        )
