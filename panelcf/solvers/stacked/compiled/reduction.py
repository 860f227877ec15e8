"""One draw's units, and fewer rows that have the same sums of squares and products."""

from typing import NamedTuple

import numpy as np

from panelcf._types import Floats, Ints
from panelcf.solvers.stacked.compiled.jit import (
    CODES,
    CUBE,
    FLAG,
    MATRIX,
    VECTOR,
    WHOLE,
    entry,
    kernel,
    plain,
    record,
)
from panelcf.solvers.stacked.compiled.kernels import (
    add,
    dot,
    fewer_columns,
    padded,
    product,
)
from panelcf.solvers.stacked.objective import Grids


class Rows(NamedTuple):
    """n rows of a grid, padded with empty ones.

    Attributes
    ----------
    values : (p + 1, T, n)
        The covariates, and then the outcome.
    size : (n,)
        What the period effects are multiplied by in each row.
    weight : (T, n)
    pattern : (n,)
    patterns : (T, P)
    levels : (P,)
        Their means over the periods.
    """

    values: Floats
    size: Floats
    weight: Floats
    pattern: Ints
    patterns: Floats
    levels: Floats


class Draw(NamedTuple):
    """A resample.

    Attributes
    ----------
    rows
        Those that the objective sums over. ``c`` copies of a unit are its row times ``sqrt(c)``.
    units
        One for each unit that has a say.
    merged : bool
        Whether any of the rows stand for several units.
    observed : (T, P)
    shares : (T, P)
        What each pattern's leverages count for in the mean.
    wanted : (P,)
        A pattern's mean weight if it has cells to impute, or else 0.
    """

    rows: Rows
    units: Rows
    merged: bool
    observed: Floats
    shares: Floats
    wanted: Floats


class Sorted(NamedTuple):
    """The `Grids` of N units, sorted by pattern.

    Attributes
    ----------
    values : (q, T, N)
    free : int
        How many of those come before the covariates, and matter in the cells without weight too.
    """

    values: Floats
    free: int
    pattern: Ints
    patterns: Floats
    imputed: Floats
    says: Floats


def _reduced(grids: Sorted, copies: Floats) -> Draw:
    values, free, pattern, patterns, imputed, says = grids
    (q, t, _), drawn = values.shape, np.zeros(len(patterns))
    members, n = np.empty(len(copies), np.intp), 0
    for i in range(len(copies)):
        drawn[pattern[i]] += copies[i]
        members[n] = i
        n += copies[i] * says[i] > 0
    place, weights, observed, shares, wanted = _patterns(patterns, imputed, drawn)
    levels = product(np.full((1, t), 1 / t), weights).ravel()
    ones, roots, local = np.ones(n), np.empty(n), np.empty(n, np.intp)
    for at in range(n):
        roots[at], local[at] = np.sqrt(copies[members[at]]), place[pattern[members[at]]]
    units = _rows(values, members[:n], ones, local, weights, levels)

    # A pattern's units make way for as many rows as they have variables, counting their size.
    lines, kept, first = q * t + 1, 0, 0
    table, added = np.empty((lines, n)), 0
    codes = np.empty(n, np.intp)
    for last in range(1, n + 1):
        if last < n and local[last] == local[first]:
            continue
        if last - first > lines:
            group, own = np.zeros((lines, last - first)), local[first]
            add(group[q * t], 1.0, roots[first:])
            for line in range(q * t):
                if line < free * t or weights[line % t, own] > 0:
                    source, size = units.values[line // t, line % t, first:], roots[first:]
                    for at in range(last - first):
                        group[line, at] = source[at] * size[at]
            group = fewer_columns(group)
            for at in range(group.shape[1]):
                for line in range(lines):
                    table[line, added] = group[line, at]
                codes[added], added = own, added + 1
        else:
            for at in range(first, last):
                members[kept], roots[kept], local[kept] = members[at], roots[at], local[at]
                kept += 1
        first = last
    for at in range(added):
        local[kept + at] = codes[at]
    rows = _rows(values, members[:kept], roots, local[: kept + added], weights, levels)
    for at in range(added):
        rows.size[kept + at] = table[q * t, at]
        for line in range(q * t):
            rows.values[line // t, line % t, kept + at] = table[line, at]
    return Draw(rows, units, added > 0, observed, shares, wanted)


@kernel
def _patterns(
    patterns: Floats, imputed: Floats, drawn: Floats
) -> tuple[Ints, Floats, Floats, Floats, Floats]:
    """Renumber the patterns that are drawn; return their weights, and the last of `Draw`."""
    place, used, total, t = np.empty(len(drawn), np.intp), 0, 0.0, patterns.shape[1]
    for j in range(len(drawn)):
        place[j] = used
        used += drawn[j] > 0
        total += drawn[j] * dot(imputed[j], imputed[j])
    shape = t, padded(used)
    weights, observed, shares = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    wanted = np.zeros(shape[1])
    for j in range(len(drawn)):
        if drawn[j] > 0:
            at, mass, cells = place[j], 0.0, 0
            for s in range(t):
                mass, cells = mass + patterns[j, s], cells + (patterns[j, s] > 0)
            wanted[at] = mass / cells if dot(imputed[j], imputed[j]) else 0
            for s in range(t):
                weights[s, at] = patterns[j, s]
                observed[s, at] = patterns[j, s] > 0 or imputed[j, s] > 0
                shares[s, at] = imputed[j, s] * wanted[at] * drawn[j] / max(total, 1)
    return place, weights, observed, shares, wanted


@kernel
def _rows(
    values: Floats, members: Ints, size: Floats, pattern: Ints, patterns: Floats, levels: Floats
) -> Rows:
    """Take these units times their size, with an empty row for each further ``pattern``."""
    (q, t, _), n = values.shape, padded(len(pattern))
    rows = Rows(
        np.zeros((q, t, n)), np.zeros(n), np.zeros((t, n)), np.zeros(n, np.intp), patterns, levels
    )
    add(rows.size[: len(members)], 1.0, size)
    for i in range(len(pattern)):
        rows.pattern[i] = pattern[i]
    for s in range(t):
        for i in range(len(pattern)):
            rows.weight[s, i] = patterns[s, np.uintp(pattern[i])]
        for j in range(q):
            for i in range(len(members)):
                rows.values[j, s, i] = values[j, s, np.uintp(members[i])] * size[i]
    return rows


ROWS = record(Rows, CUBE, VECTOR, MATRIX, CODES, MATRIX, VECTOR)
DRAW = record(Draw, ROWS, ROWS, FLAG, MATRIX, MATRIX, VECTOR)
_reduce = entry(_reduced, record(Sorted, CUBE, WHOLE, CODES, MATRIX, MATRIX, VECTOR), VECTOR)


class Reducer:
    """Lays out resamples of some grids, with any further (N, T) ones in front of their values.

    Attributes
    ----------
    order : (N,)
        The order of the grids' units in a draw's ``units``.
    """

    def __init__(self, grids: Grids, *free: Floats) -> None:
        self.order = order = np.argsort(grids.pattern, kind="stable")
        values = np.array([*free, *grids.values])[:, order].swapaxes(1, 2)
        rest = grids.pattern[order], grids.patterns, grids.imputed, grids.says[order]
        self._grids = Sorted(plain(values), len(free), *map(plain, rest))

    def __call__(self, copies: Floats) -> Draw:
        """Return the draw with these copies of the grids' units."""
        return _reduce(self._grids, copies[self.order])
