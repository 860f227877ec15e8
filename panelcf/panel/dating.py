"""When spells begin and end, where the rows alone do not show it."""

import re
import warnings
from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from panelcf._text import counted, listed, plain, quoted
from panelcf._types import Floats, Ints
from panelcf.errors import Note, PanelError, PanelWarning
from panelcf.panel import variables
from panelcf.panel.formula import is_column, name, spelled
from panelcf.panel.index import Layout
from panelcf.panel.scope import Scope
from panelcf.panel.table import Table
from panelcf.reading import Periods

_YEARS = 1000


def read_treatment(scope: Scope, term: Term, layout: Layout) -> tuple[Floats, list[Note]]:
    """Return each row's status, with an adoption date of 0 read as never."""
    status, sources = variables.treatment(scope, term, layout.names[1]), scope.sources(term.factors)
    if len(sources) < 2:
        return status, []
    numeric = {source: _as_numbers(scope.column(str(source))) for source in sources}
    for time, source in permutations((key for key in sources if numeric[key].notna().any()), 2):
        clock, dates = numeric[time], numeric[source]
        first, last = clock.min(), clock.max()
        code = (dates <= 0 if first > _YEARS else dates == 0).to_numpy()
        spoken = re.search(rf"{re.escape(str(source))}`?\s*(==|<=?)\s*-?\d", name(term))
        if spoken or not code.any() or not (status[code] == 1).all() or clock.nunique() < 3:
            continue
        if not dates[~code].between(first, last).any() or _by(dates, scope.unit) is None:
            continue
        if _by(clock, scope.time.codes) is None:
            continue
        # Among years no such code is a date. Among counts it may be, if another means never.
        others = first <= _YEARS and (first <= 0 or not dates.dropna().between(0, last).all())
        never, date = not (dates.hasnans or others), spelled(str(source))
        status[code] = 0 if never else 1
        text = (
            f'In "{name(term)}", a "{source}" of {listed(dates[code].unique())} is read as '
            f"{'never' if never else 'treated from the start'}, for "
            f"{counted(len(np.unique(scope.unit[code])), 'unit')}. If it means never, write "
            f'"I(({spelled(str(time))} >= {date}) & ({date} > 0))". If it means from the start, '
            "give those units the first period instead."
        )
        return status, [Note(text, PanelWarning)]
    return status, []


def by_cell(term: Term, layout: Layout, status: Floats) -> Ints:
    """Return each cell's status as 0, 1 or -1 for unknown; its rows must agree."""
    known = ~np.isnan(status)
    if cell := layout.varies(status, known):
        raise PanelError(
            f'The treatment "{name(term)}" differs between the rows of one unit and period, such '
            f"as {cell}. If it reaches only some of them, make the column that says who is "
            f"eligible part of the unit, as in index=[[{listed(layout.unit_columns, 9)}, "
            f'"eligible"], {quoted(layout.names[1])}]. If it starts within a period, drop that one.'
        )
    row = layout.among(known)
    return np.append(np.where(known, status, -1), -1).astype(np.int8)[row]


def _as_numbers(values: pd.Series) -> pd.Series:
    """Return a column as floats, missing wherever it is no number."""
    if values.dtype.kind in "iuf":
        return values.astype(float)
    codes, distinct = pd.factorize(values)
    numbers = pd.to_numeric(pd.Series([*map(str, distinct), None]), errors="coerce")
    return pd.Series(numbers.to_numpy(float)[codes])


def _by(values: pd.Series, key: Ints) -> Ints | None:
    """Return a row that has each key's value, or None if the values vary within a key."""
    codes, row = pd.factorize(values)[0], np.zeros(key.max() + 1, dtype=np.intp)
    row[key[key >= 0]] = np.flatnonzero(key >= 0)
    known = (key >= 0) & (codes >= 0)
    row[key[known]] = np.flatnonzero(known)
    return row if (codes[row[key[known]]] == codes[known]).all() else None


def fill_absent(scope: Scope, term: Term, layout: Layout, status: Floats, known: Ints) -> None:
    """Give ``known`` the status of cells with no row, if the formula needs no row to tell it."""
    unit, period = np.nonzero(layout.row < 0)
    found = _implied(scope, term, layout, unit, period)
    if found is not None and np.array_equal(found[: len(status)], status, equal_nan=True):
        known[unit, period] = np.nan_to_num(found[len(status) :], nan=-1)


def upcoming(
    scope: Scope, term: Term, layout: Layout, status: Floats, periods: int
) -> tuple[Ints, list[Note]]:
    """Return `Panel.upcoming`, as far as so many periods ahead, or say that it cannot be known."""
    (n, t), time = layout.row.shape, layout.time
    if not periods or t < 2:
        return np.full(n, -1), []
    found, ahead = None, np.arange(1, min(periods, t) + 1)
    if time.labels.dtype.kind in "iuf" and np.array_equal(time.labels, time.positions):
        axis = np.append(time.positions, time.positions[-1] + np.diff(time.positions).min() * ahead)
        later = replace(
            time, labels=pd.Index(axis, name=time.labels.name), positions=axis, steps=None
        )
        unit, step = np.divmod(np.arange(n * (len(ahead) + 1)), len(ahead) + 1)
        found = _implied(scope, term, replace(layout, time=later), unit, step + t - 1)
    if found is None:
        return np.full(n, -1), list(_about_later_dates(scope, term, layout))
    treated = found[len(status) :].reshape(n, -1) == 1
    # The later periods can change how a date of 0 is read.
    changed = layout.unit[(found[: len(status)] + status == 1) & (layout.unit >= 0)]
    starts = treated.any(axis=1) & ~treated[:, 0] & ~np.isin(np.arange(n), changed)
    return np.where(starts, treated.argmax(axis=1) + t - 1, -1), []


def _about_later_dates(scope: Scope, term: Term, layout: Layout) -> Iterator[Note]:
    sources, periods = scope.sources(term.factors), set(map(plain, layout.time.labels))
    for source in (one for one in sources if one != layout.names[1] and layout.names[1] in sources):
        dates = set(map(plain, scope.table.column(source).dropna().unique()))
        if dates & periods and (outside := dates - periods - {"0"}):
            yield Note(
                f'"{source}" has dates that are not periods of the data, such as '
                f"{listed(sorted(outside, reverse=True))}. anticipation cannot see an onset after "
                "the last period, so add the rows up to it, with the treatment and no outcome.",
                PanelWarning,
            )


def _implied(scope: Scope, term: Term, layout: Layout, unit: Ints, period: Ints) -> Floats | None:
    """Return the status of the rows and then of these cells, if the formula needs no row for it.

    It does not, if each column in it belongs to the unit or to the period, or is event time.
    """
    sources, time = scope.sources(term.factors), layout.time
    if not len(unit) or (len(sources) < 2 and all(map(is_column, term.factors))):
        return None
    columns: dict[Hashable, pd.Series] = {}
    for source in dict.fromkeys([*sources, layout.names[1]]):
        if (longer_column := _extended(scope, time, source, unit, period)) is None:
            return None
        columns[source] = longer_column
    longer = replace(time, codes=np.r_[time.codes, period])
    table = Table(pd.DataFrame(columns), scope.table.loose)
    wider = Scope(table, scope.context, np.r_[layout.unit, unit], longer)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PanelWarning)  # the rows have had these already
            return read_treatment(wider, term, layout)[0]
    except PanelError:
        return None


def _extended(
    scope: Scope, time: Periods, source: Hashable, unit: Ints, period: Ints
) -> pd.Series | None:
    """Append a column's values in these cells, if its other rows imply them."""
    values, n = scope.table.quantity(source), len(scope.unit)
    keys = [(scope.unit, unit)]
    if period.max() <= time.codes.max():
        # A date that only the treated have is the unit's, even if all of them share it.
        keys.insert(values.hasnans, (time.codes, period))
    for key, wanted in keys:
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
    units, steps = layout.units, layout.time.steps
    skipped = np.zeros(known.shape[1] - 1, dtype=bool) if steps is None else np.diff(steps) > 1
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
            f"Gaps in the data hide the date of {what} (in {listed(units[hidden.any(axis=1)])}). "
            "Event time puts each at the first row that shows it, which may be too late. If you "
            "know the dates, add the absent rows with their treatment and no outcome.",
            PanelWarning,
        )
