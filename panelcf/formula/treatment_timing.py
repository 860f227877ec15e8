"""Treatment timing that the rows alone do not show.

This covers codes for never treated, the status of cells with no row, onsets after the last period,
and switches that fall within gaps.
"""

import re
import warnings
from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import chain, permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.text import counted, listed, plain, quoted
from panelcf.data.index import PanelLayout
from panelcf.data.table import Table
from panelcf.errors import Note, PanelError, PanelWarning
from panelcf.formula import variables
from panelcf.formula.comparison_operators import as_dates, comparable, is_zero_date, start_times
from panelcf.formula.evaluation import FactorEvaluator
from panelcf.formula.parse import as_formula_term, is_column, term_name
from panelcf.io.periods import Periods
from panelcf.io.stata import to_stata_numbers

# Times above this are taken for calendar years or day counts, which 0 cannot be one of.
_YEAR_SCALE = 1000
#: What stands for "never" in a column of adoption dates, in order of precedence.
_NEVER_CODES = (0, -1, -9, -99, -999, -9999, 999, 9999, 99999, 999999)


class _CodedRows(NamedTuple):
    """Rows that are treated only if a code in the column, such as 0, is taken literally.

    ``never`` says whether the code means never treated, or else treated from the start.
    """

    column: pd.Series
    rows: Bools
    never: bool
    advice: str


def read_treatment(
    scope: FactorEvaluator, term: Term, layout: PanelLayout
) -> tuple[Floats, list[Note]]:
    """Return each row's status, with the usual codes for never treated read as such."""
    status, sources = variables.treatment(scope, term, layout.names[1]), scope.sources(term.factors)
    columns = {source: scope.column(str(source)) for source in sources}
    findings = chain(
        (
            _coded_dates(scope, term, status, time, adopted)
            for time, adopted in permutations(columns.values(), 2)
        ),
        (_coded_event_times(scope, term, status, column) for column in columns.values()),
    )
    if (found := next(filter(None, findings), None)) is None:
        return status, []
    status[found.rows] = 0 if found.never else 1
    codes, units = found.column[found.rows].unique(), np.unique(scope.unit[found.rows])
    text = (
        f'In "{term_name(term)}", a "{found.column.name}" of {listed(codes)} is read as '
        f"{'never' if found.never else 'treated from the start'}, for "
        f"{counted(len(units), 'unit')}. {found.advice}"
    )
    return status, [Note(text, PanelWarning)]


def _coded_dates(
    scope: FactorEvaluator, term: Term, status: Floats, time: pd.Series, adopted: pd.Series
) -> _CodedRows | None:
    """Find a code such as 0 among adoption dates, if these columns are the time and such dates."""
    handled_by_user = re.search(
        rf"{re.escape(str(adopted.name))}`?\s*(==|<=?)\s*-?\d", term_name(term)
    )
    if handled_by_user or time.nunique() < 3 or _row_per_key(time, scope.time.codes) is None:
        return None
    if _row_per_key(adopted, scope.unit) is None:
        return None
    written, (clock, adopted) = adopted, _as_dates_together(time, adopted)
    if (scale := _on_one_scale(clock, adopted)) is None:
        return None
    (clock, dates), (rows, code) = scale, _never_code(adopted, scale[0].min())
    first, last, zero = clock.min(), clock.max(), dates[rows].max()
    if not rows.any() or not (status[rows] == 1).all():
        return None
    real = dates[~rows].dropna()
    if not real.between(first, last).any():
        return None
    # The code may be a date, if it lies close before the periods and something else means never.
    distant = first - zero > min(last - first, _YEAR_SCALE)
    if first - zero > _YEAR_SCALE:
        is_date = _is_timestamp(adopted) and bool((real < (zero + first) / 2).any())
    elif distant:
        is_date = bool((real > last + first - zero).any())
    else:
        is_date = first <= zero or not real.between(zero, last).all()
    never = not (dates.hasnans or is_date)
    if code != 0 and not distant and (code > 0 or not never):
        return None
    date = as_formula_term(str(written.name))
    advice = (
        f'If it means never, write "I(({as_formula_term(str(time.name))} >= {date}) & ({date} > '
        f'{max(code, 0)}))". If it means from the start, give those units the first period instead.'
    )
    return _CodedRows(written, rows, never, advice)


def _as_dates_together(time: pd.Series, adopted: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Parse both as dates. Text is parsed jointly, so the periods settle day or month first."""
    if not time.dtype == adopted.dtype == object:
        return time, as_dates(adopted)
    both = as_dates(pd.concat([time, adopted], ignore_index=True))
    return both[: len(time)], both[len(time) :].reset_index(drop=True)


def _is_timestamp(dates: pd.Series) -> bool:
    """Whether they are dates with no known origin, whose 0 may be a real first of January."""
    return dates.dtype.kind == "M" and to_stata_numbers(dates) is None


def _never_code(adopted: pd.Series, first: float) -> tuple[Bools, int]:
    """Return the rows that have a code for never, and that code. ``first`` is the first period."""
    if _is_timestamp(adopted):
        return is_zero_date(adopted), 0
    counts = to_stata_numbers(adopted)
    numbers = _as_numbers(adopted) if counts is None else counts
    if counts is None and first > _YEAR_SCALE and (numbers <= 0).any():
        return (numbers <= 0).to_numpy(), 0
    used = [code for code in _NEVER_CODES if (numbers == code).any()]
    code = next((one for one in used if one in (0, numbers.min())), 0)
    return (numbers == code).to_numpy(), code


def _on_one_scale(time: pd.Series, dates: pd.Series) -> tuple[pd.Series, pd.Series] | None:
    """Return both as floats that compare as they do, with dates as days."""
    try:
        sides = comparable(time, dates, by_order=True)
    except PanelError:
        return None
    clock, adopted = (_as_numbers(one) if np.ndim(one) else None for one in sides)
    return None if clock is None or adopted is None else (clock, adopted)


def _coded_event_times(
    scope: FactorEvaluator, term: Term, status: Floats, column: pd.Series
) -> _CodedRows | None:
    """Find units that are treated throughout because their event time is a code.

    A code is infinite, or constant while other units' event time moves with time, or equal to the
    time itself, as ``time - adopted`` is for an adoption date of 0.
    """
    if column.dtype.kind not in "iuf" or not column.min() < 0 or not (status == 1).any():
        return None
    unit, time = scope.unit, scope.time
    placed = (unit >= 0) & (time.codes >= 0)
    always = placed & pd.Series(status == 1).groupby(unit).transform("all").to_numpy()
    if not always.any() or _row_per_key(column, time.codes) is not None:
        return None
    by_unit = column.groupby(unit)
    _split_names = pd.Series(time.codes).groupby(unit).transform("nunique") > 1
    constant = ((by_unit.transform("nunique") == 1) & (_split_names | np.isinf(column))).to_numpy()
    is_time = (column == _as_numbers(scope.column(str(time.labels.name)))).to_numpy()
    counts = placed & ~constant & column.notna().to_numpy()
    if not counts.any() or (column[counts].round() != column[counts]).any():
        return None
    rows = always & constant & np.isinf(column).to_numpy()
    if not rows.any() and _moves_with_time(column[counts], unit[counts], time.codes[counts], time):
        zero_is_distant = time.positions[0] > np.ptp(time.positions)
        rows = always & (constant | (is_time & zero_is_distant))
    if not rows.any():
        return None
    never = not (placed & ~rows & ~counts).any()
    advice = (
        "If it means never, make it missing. If it means from the start, give those units their "
        "event times, or leave them out."
    )
    return _CodedRows(column, rows, never, advice)


def _moves_with_time(values: pd.Series, unit: Ints, period: Ints, time: Periods) -> bool:
    """Whether the values rise, or fall, one for one with time in every unit."""
    clocks = [time.positions, np.arange(len(time.positions)), time.steps]
    clocks.append(_as_numbers(pd.Series(time.labels)).to_numpy())
    paths = (sign * clock[period] for clock in clocks if clock is not None for sign in (1, -1))
    starts = ((values - path).round(9) for path in paths)
    return any(not start.hasnans and _row_per_key(start, unit) is not None for start in starts)


def status_by_cell(term: Term, layout: PanelLayout, status: Floats) -> Ints:
    """Return each cell's status as 0, 1 or -1 for unknown; its rows must agree."""
    known = ~np.isnan(status)
    if cell := layout.varying_cell(status, known):
        raise PanelError(
            f'The treatment "{term_name(term)}" differs between the rows of one unit and period, '
            f"such as {cell}. If it reaches only some of them, make the column that says who is "
            f"eligible part of the unit, as in index=[[{listed(layout.unit_columns, 9)}, "
            f'"eligible"], {quoted(layout.names[1])}]. If it starts within a period, drop that one.'
        )
    row = layout.row_of_cell(known)
    return np.append(np.where(known, status, -1), -1).astype(np.int8)[row]


def _as_numbers(values: pd.Series) -> pd.Series:
    """Return a column as floats: dates as days, and missing wherever else it is no number."""
    if values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype):
        days = start_times(values) - np.datetime64("1970-01-01")
        return pd.Series(days / np.timedelta64(1, "D"))
    if values.dtype.kind in "iuf":
        return values.astype(float)
    codes, distinct = pd.factorize(values)
    numbers = pd.to_numeric(pd.Series([*map(str, distinct), None]), errors="coerce")
    return pd.Series(numbers.to_numpy(float)[codes])


def _row_per_key(values: pd.Series, key: Ints) -> Ints | None:
    """Return a row that has each key's value, or None if the values vary within a key."""
    codes, row = pd.factorize(values)[0], np.zeros(key.max() + 1, dtype=np.intp)
    row[key[key >= 0]] = np.flatnonzero(key >= 0)
    known = (key >= 0) & (codes >= 0)
    row[key[known]] = np.flatnonzero(known)
    return row if (codes[row[key[known]]] == codes[known]).all() else None


def fill_absent_cells(
    scope: FactorEvaluator, term: Term, layout: PanelLayout, status: Floats, known: Ints
) -> None:
    """Fill in ``known`` for cells with no row, if the formula implies their status."""
    unit, period = np.nonzero(layout.row < 0)
    found = _implied_status(scope, term, layout, unit, period)
    if found is not None and np.array_equal(found[: len(status)], status, equal_nan=True):
        known[unit, period] = np.nan_to_num(found[len(status) :], nan=-1)


def upcoming(
    scope: FactorEvaluator, term: Term, layout: PanelLayout, status: Floats, periods: int
) -> tuple[Ints, list[Note]]:
    """Return `Panel.upcoming` up to ``periods`` ahead, and a note if it cannot be known."""
    (n, t), time = layout.row.shape, layout.time
    if not periods or t < 2:
        return np.full(n, -1), []
    found, ahead = None, np.arange(1, min(periods, t) + 1)
    if time.label is not None:
        beyond = time.positions[-1] + np.diff(time.positions).min() * ahead
        labels = time.labels.append(pd.Index(time.label(beyond))).rename(time.labels.name)
        axis = np.append(time.positions, beyond)
        later = replace(time, labels=labels, positions=axis, steps=None)
        unit, step = np.divmod(np.arange(n * (len(ahead) + 1)), len(ahead) + 1)
        found = _implied_status(scope, term, replace(layout, time=later), unit, step + t - 1)
    if found is None:
        return np.full(n, -1), list(_later_date_notes(scope, term, layout))
    treated = found[len(status) :].reshape(n, -1) == 1
    # The later periods can change how a date of 0 is read.
    changed = layout.unit[(found[: len(status)] + status == 1) & (layout.unit >= 0)]
    starts = treated.any(axis=1) & ~treated[:, 0] & ~np.isin(np.arange(n), changed)
    return np.where(starts, treated.argmax(axis=1) + t - 1, -1), []


def _later_date_notes(scope: FactorEvaluator, term: Term, layout: PanelLayout) -> Iterator[Note]:
    sources, periods = scope.sources(term.factors), set(map(plain, layout.time.labels))
    for source in (one for one in sources if one != layout.names[1] and layout.names[1] in sources):
        dates = set(map(plain, scope.table.column(source).dropna().unique()))
        if dates & periods and (outside := dates - periods - {"0"}):
            yield Note(
                f'"{source}" has dates that are not periods of the data, such as '
                f"{listed(sorted(outside, reverse=True))}. anticipation cannot detect an onset "
                "after the last period, so add the rows up to it, with the treatment and no "
                "outcome.",
                PanelWarning,
            )


def _implied_status(
    scope: FactorEvaluator, term: Term, layout: PanelLayout, unit: Ints, period: Ints
) -> Floats | None:
    """Return the status of the rows and then of these cells, or None if that is not implied.

    It is implied if each column in the treatment is constant by unit or by period, or is event
    time.
    """
    sources, time = scope.sources(term.factors), layout.time
    if not len(unit) or (len(sources) < 2 and all(map(is_column, term.factors))):
        return None
    columns: dict[Hashable, pd.Series] = {}
    for source in dict.fromkeys([*sources, layout.names[1]]):
        if (extended := _extended_column(scope, time, source, unit, period)) is None:
            return None
        columns[source] = extended
    extended_time = replace(time, codes=np.r_[time.codes, period])
    table = Table(pd.DataFrame(columns), scope.table.loose)
    table.frame.attrs = scope.table.frame.attrs
    extended_scope = FactorEvaluator(table, scope.context, np.r_[layout.unit, unit], extended_time)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PanelWarning)  # already issued for the real rows
            return read_treatment(extended_scope, term, layout)[0]
    except PanelError:
        return None


def _extended_column(
    scope: FactorEvaluator, time: Periods, source: Hashable, unit: Ints, period: Ints
) -> pd.Series | None:
    """Append a column's values in these cells, if its other rows imply them."""
    values, n = scope.table.quantity(source), len(scope.unit)
    if source == time.labels.name and period.max() > time.codes.max():
        return pd.concat([values, pd.Series(time.labels[period])], ignore_index=True)
    keys = [(scope.unit, unit)]
    if period.max() <= time.codes.max():
        # A date that only the treated have is the unit's, even if all of them share it.
        keys.insert(values.hasnans, (time.codes, period))
    for key, wanted in keys:
        if (row := _row_per_key(values, key)) is not None:
            return values.take(np.r_[:n, row[wanted]]).reset_index(drop=True)
    if (numbers := scope.column(str(source))).dtype.kind in "iuf":
        for clock in (time.positions, np.arange(len(time.positions))):
            start = (numbers - clock[time.codes]).round(9)
            if (row := _row_per_key(start, scope.unit)) is not None:
                implied = start.to_numpy(float)[row[unit]] + clock[period]
                return pd.Series(np.concatenate([numbers.to_numpy(float), implied]), dtype=float)
    return None


def undated_switch_notes(known: Ints, layout: PanelLayout) -> Iterator[Note]:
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
            "Each is dated at the first row that shows it, which may be too late. If you know the "
            "dates, add the absent rows with their treatment and no outcome.",
            PanelWarning,
        )
