"""Refit FEct with absorbed effects to many resamples together.

With each unit's own effect and trends partialled out, the normal equations of all other
coefficients are a sum of sparse per-unit terms. A resample only reweights those terms, so the
equations of a batch are one matrix product. Groups that share no unit share no equation, so in the
right order the effects' equations are banded, and those of a batch are one banded system.

A resample can lose a group, which matters only if it leaves a slope or a prediction open. So each
also fits a generic outcome in the span of the model, and is refitted singly if it misses that.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf.estimators.base import Refitter, Solution
from panelcf.estimators.factor_model import FactorSolution
from panelcf.estimators.problem import Problem
from panelcf.optimize.absorb import (
    AbsorbedEffects,
    SparseRegression,
    solve_banded_collinear,
    unit_coupling,
)
from panelcf.optimize.row_regressions import RowRegressions

# With more levels, or more numbers in its band, a resample is better off with its own sparse solve.
_MOST_LEVELS, _MOST_BANDED = 2000, 2**18
# The terms may always number this many, and on a larger panel so many for each cell.
_MOST_TERMS, _TERMS_PER_CELL = 2**22, 32
# The most numbers in one of a batch's arrays, and the most terms that are made at once.
_BATCH_NUMBERS, _BLOCK_TERMS = 2**17, 2**15
_JITTER, _MISSED = 1e-14, 1e-8

# For each block of units: its size, and each sum's unit in the block, row, column and value.
_Products = Iterator[tuple[int, Ints, Ints, Ints, Floats]]


def absorbed_refitter(singly: Refitter) -> Refitter:
    """Return what fits FEct's resamples together, if its effects allow; else ``singly``."""
    problem, absorbed = singly.problem, singly.problem.structure.absorbed
    if absorbed is None or problem.donors is not None or absorbed.design.shape[1] > _MOST_LEVELS:
        return singly
    rows = RowRegressions(problem.weight, absorbed.own, np.empty((len(absorbed.own), 0)), 0.0)
    kept, width = _banded_order(problem, rows, absorbed)
    if not 0 < len(kept) * width <= _MOST_BANDED:
        return singly
    slopes = np.random.default_rng(1).normal(size=len(problem.x))
    generic = absorbed.generic() + np.tensordot(slopes, problem.x, 1)
    dense = (sparse.csr_array(one.reshape(-1, 1)) for one in (*problem.x, problem.y, generic))
    columns = sparse.csr_array(sparse.hstack([absorbed.design[:, kept], *dense]))
    if (equations := _normal_equations(problem, rows, columns, slopes, width)) is None:
        return singly
    size = max(_BATCH_NUMBERS // max(equations.size, problem.y.size), 1)
    check = _GenericOutcome(problem, absorbed, columns, slopes)
    estimator, stopping, main = singly.estimator, singly.stopping, singly.main
    return _Refitter(
        estimator, problem, stopping, main, size, kept=kept, equations=equations, check=check
    )


def _banded_order(
    problem: Problem, rows: RowRegressions, absorbed: AbsorbedEffects
) -> tuple[Ints, int]:
    """Return the effects that are not redundant, in the order of a narrow band, and its width."""
    # The period effects come first and link all groups, so they are the ones to drop if possible.
    kept = np.flatnonzero(SparseRegression(rows, absorbed.design[:, ::-1]).independent[::-1])
    if not len(kept):
        return kept, 0
    unit, period = np.nonzero(problem.weight)
    cells = np.ones(len(unit)), (unit, unit * problem.y.shape[1] + period)
    touched = sparse.csr_array(cells, (len(problem.y), problem.y.size)) @ abs(absorbed.design)
    links = sparse.csr_array(touched[:, kept].T @ touched[:, kept])
    order = reverse_cuthill_mckee(links, symmetric_mode=True)
    row, column = links[order][:, order].nonzero()
    return kept[order], int((column - row).max()) + 1


@dataclass(frozen=True)
class _NormalEquations:
    """Each unit's cross products of m columns, which are divided by their (m,) ``scale``.

    The columns are K effects, p covariates, the outcome and the generic outcome.

    Attributes
    ----------
    terms : sparse (N, size)
        The effects' (K, width) band, and then the (m, p + 2) products with the other columns.
    """

    terms: sparse.csr_array
    scale: Floats
    n_effects: int
    width: int

    @property
    def size(self) -> int:
        return int(self.terms.shape[1])

    def solve(self, counts: Floats) -> Floats:
        """Return the (B, K + p, 2) coefficients of both outcomes, for (B, N) counts of units."""
        b, k, m = len(counts), self.n_effects, len(self.scale)
        bands, products = np.split(counts @ self.terms, [k * self.width], axis=1)
        cross, inner = np.split(products.reshape(b, m, m - k), [k], axis=1)
        effects = solve_banded_collinear(bands.reshape(b * k, -1), cross.reshape(b * k, -1))
        effects = effects.reshape(cross.shape)
        within = (inner - cross.swapaxes(1, 2) @ effects)[:, :-2]
        system = within[:, :, :-2] + _JITTER * np.eye(m - k - 2)
        slopes = np.linalg.solve(system, within[:, :, -2:])
        found = np.hstack([effects[:, :, -2:] - effects[:, :, :-2] @ slopes, slopes])
        return np.asarray(found * self.scale[-2:] / self.scale[:-2, None])


def _normal_equations(
    problem: Problem, rows: RowRegressions, columns: sparse.csr_array, slopes: Floats, width: int
) -> _NormalEquations | None:
    """Collect the terms of (N * T, m) columns, unless they take far more memory than the panel."""
    m, dense = columns.shape[1], len(slopes) + 2
    k, blocks, room = m - dense, [], max(_MOST_TERMS, _TERMS_PER_CELL * problem.y.size)
    scale, products = _unit_products(problem, rows, columns, slopes)
    for size, unit, row, column, values in products:
        place = np.where(
            column < k, row * width + column - row, k * width + row * dense + column - k
        )
        wanted = (row <= column) | (column >= k)
        places = unit[wanted].astype(np.int32), place[wanted].astype(np.int32)
        values = (values / (scale[row] * scale[column]))[wanted]
        blocks.append(sparse.csr_array((values, places), (size, k * width + m * dense)))
        if (room := room - blocks[-1].nnz) < 0:
            return None
    return _NormalEquations(sparse.csr_array(sparse.vstack(blocks)), scale, k, width)


def _unit_products(
    problem: Problem, rows: RowRegressions, columns: sparse.csr_array, slopes: Floats
) -> tuple[Floats, _Products]:
    """Return the columns' lengths, and each unit's cross products with its own effects taken out.

    Those are the outer products of its weighted rows, less those of its coupling.
    """
    (p, n, t), m = problem.x.shape, columns.shape[1]
    parts, weights = [columns], [problem.weight.ravel()]
    units: list[Ints] = [np.repeat(np.arange(n), t)]
    if (within_cells := problem.within_cells) is not None:
        inside = within_cells.weighted(problem.weight)
        deviations = sparse.csr_array(np.vstack([inside, slopes @ inside[:-1]]).T)
        parts.append(sparse.csr_array(deviations @ sparse.eye_array(p + 2, m, k=m - p - 2)))
        units.append(within_cells.unit)
        weights.append(np.ones(len(within_cells.unit)))
    squares = np.sum([w @ part.power(2) for w, part in zip(weights, parts, strict=True)], axis=0)
    parts.append(unit_coupling(rows, columns))
    units.append(np.tile(np.arange(n), rows.basis.shape[1]))
    weights.append(-np.ones(len(units[-1])))
    products = _outer_products(
        sparse.csr_array(sparse.vstack(parts)), np.concatenate(weights), np.concatenate(units)
    )
    return np.sqrt(np.where(squares > 0, squares, 1)), products


def _outer_products(rows: sparse.csr_array, weight: Floats, unit: Ints) -> _Products:
    """Sum the rows' weighted outer products by unit, for a block of units at a time."""
    order, n, m = np.argsort(unit, kind="stable"), int(unit.max()) + 1, rows.shape[1]
    step = max(_BLOCK_TERMS // max(int((np.diff(rows.indptr) ** 2).sum()) // n, m), 1)
    firsts = range(0, n, step)
    for first, own in zip(
        firsts, np.split(order, unit[order].searchsorted(firsts[1:])), strict=True
    ):
        block, size = sparse.coo_array(rows[own]), min(step, n - first)
        # With columns of its own for each unit, one product keeps the units' sums apart.
        places = (unit[own] - first)[block.row] * m + block.col, block.row
        apart = sparse.csr_array(
            (block.data * weight[own][block.row], places), (size * m, len(own))
        )
        sums = sparse.coo_array(apart @ block)
        yield size, sums.row // m, sums.row % m, sums.col, sums.data


class _GenericOutcome:
    """Checks fits to the last of the (N * T, m) columns, which has these slopes and no noise."""

    def __init__(
        self, problem: Problem, absorbed: AbsorbedEffects, columns: sparse.csr_array, slopes: Floats
    ) -> None:
        units, t = np.flatnonzero(problem.imputed.any(axis=1)), problem.y.shape[1]
        self._units, self._slopes = units, slopes
        self._columns = columns[(units[:, None] * t + np.arange(t)).ravel()]
        self._cells = 1.0 * (problem.imputed | (problem.weight > 0))[units]
        self._own = RowRegressions(problem.weight[units], absorbed.own, np.empty((1, t, 0)), 0.0)

    def recovered(self, coefficients: Floats, counts: Floats) -> Bools:
        """Mark the (B, m - 2) fits that give back the slopes, and every drawn unit to impute."""
        b, k = len(counts), coefficients.shape[1] - len(self._slopes)
        missed = self._columns @ np.vstack([-coefficients.T, np.zeros(b), np.ones(b)])
        missed = np.ascontiguousarray(missed.T).reshape(b, *self._cells.shape)
        missed -= self._own.coefficients(missed).swapaxes(1, 2) @ self._own.basis[0].T
        by_unit = np.einsum("bnt,nt->bn", np.abs(missed), self._cells)
        errors = [by_unit * (counts[:, self._units] > 0), coefficients[:, k:] - self._slopes]
        return np.asarray((np.abs(np.hstack(errors)) < _MISSED).all(axis=1))


@dataclass(frozen=True, kw_only=True)
class _Refitter(Refitter):
    """Solves a batch of resamples for the ``kept`` effects, and singly any that fail the check."""

    kept: Ints
    equations: _NormalEquations
    check: _GenericOutcome

    def fit(self, counts: Floats) -> list[Solution | None]:
        main, k, coefficients = self.main, len(self.kept), self.equations.solve(counts)
        assert isinstance(main, FactorSolution)
        solved = self.check.recovered(coefficients[:, :, 1], counts)
        solved &= ((counts @ self.problem.weight > 0) == ~np.isnan(main.offset)).all(axis=1)
        fits: list[Solution | None] = []
        for copies, found, together in zip(counts, coefficients[:, :, 0], solved, strict=True):
            absorbed_coefs = np.zeros_like(main.absorbed_coefs)
            absorbed_coefs[self.kept] = found[:k]
            solution = FactorSolution(found[k:].copy(), main.offset, absorbed_coefs, main.factors)
            fits.append(solution if together else self.fit_one(copies))
        return fits
