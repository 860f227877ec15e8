"""The objective of a factor model with missing cells and its derivatives, with rows profiled.

The objective over a grid of n rows and m columns is

    sum w_it (y_it - x_it' beta - a_i - b_t - l_i' f_t)^2
        + sum row_penalty_i |l_i|^2 + sum column_penalty_t |f_t|^2.

Given the columns' parameters ``(b, f)`` and ``beta``, each row's ``(a, l)`` is a small
regression, so the search runs over the columns' parameters alone. Rows are the longer side.
Trends join ``a_i`` as known columns, and further effects are profiled out along with the rows.
If the cells are means, their scatter adds ``|b - A beta|^2``, with ``inside = (A, b)``.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from panelcf._types import Bools, Floats
from panelcf.solvers.absorb import SparseRegression
from panelcf.solvers.rows import RowRegressions
from panelcf.solvers.spectrum import eigh, svd

_BLOCK = 2**16


@dataclass(frozen=True)
class Grid:
    """The data and penalties of the objective; ``observed`` marks the cells that matter."""

    y: Floats
    x: Floats
    weight: Floats
    observed: Bools
    known: Floats
    column_effects: bool
    design: sparse.csr_array | None
    row_penalty: Floats
    column_penalty: Floats
    inside: Floats | None = None

    @cached_property
    def penalised(self) -> bool:
        return bool(self.column_penalty.any())

    @cached_property
    def measures(self) -> tuple[Floats, Floats]:
        """How much each row and each column counts when a point is balanced."""
        if self.penalised:
            return self.row_penalty, self.column_penalty
        return np.ones(self.y.shape[0]), np.ones(self.y.shape[1])

    @cached_property
    def on_known(self) -> Floats:
        """The (q, m) map from a factor to its coefficients on the known columns."""
        weighted = self.known.T * self.measures[1]
        gram = weighted @ self.known
        gram.flat[:: len(gram) + 1] *= 1 + 1e-12
        return np.asarray(np.linalg.solve(gram, weighted))


class Point:
    """Values of the columns' parameters, with the rows' best response to them."""

    def __init__(self, grid: Grid, slopes: Floats, offset: Floats, factors: Floats) -> None:
        self.grid, self.slopes, self.offset, self.factors = grid, slopes, offset, factors
        self.rows = RowRegressions(grid.weight, grid.known, factors, grid.row_penalty)
        z = grid.y - offset
        if len(slopes):
            z -= (slopes @ grid.x.reshape(len(slopes), -1)).reshape(z.shape)
        self.further = None if grid.design is None else SparseRegression(self.rows, grid.design)
        if self.further is None:
            self.extra: Floats = np.empty(0)
            self.coefficients = self.rows.coefficients(z)
        else:
            self.extra, self.coefficients = self.further.solve(grid.weight * z)
            z -= (self.further.design @ self.extra).reshape(z.shape)
        self.loadings, self._remainder = self.coefficients[self.rows.first_factor :], z
        if grid.inside is not None:
            self._left = grid.inside[:, -1] - grid.inside[:, :-1] @ slopes

    # What follows is lazy, as a point that is only there to be balanced needs none of it.
    @cached_property
    def residual(self) -> Floats:
        """The outcome less the prediction, on every cell."""
        self._remainder -= self.coefficients.T @ self.rows.basis.T
        return self._remainder

    @cached_property
    def pull(self) -> Floats:
        """The weighted residual."""
        return self.grid.weight * self.residual

    @cached_property
    def value(self) -> float:
        """The objective."""
        grid, value = self.grid, float(np.vdot(self.pull, self.residual))
        if grid.penalised:
            value += float(np.vdot(self.loadings * grid.row_penalty, self.loadings))
            value += float(np.vdot(self.factors.T * grid.column_penalty, self.factors.T))
        if grid.inside is not None:
            value += float(self._left @ self._left)
        return value

    def descent(self) -> Floats:
        """Return the negative gradient of half the objective, laid out like a step."""
        grid, pull = self.grid, self.pull
        parts = [np.ones(len(pull)) @ pull] if grid.column_effects else []
        parts.append((self.loadings @ pull - grid.column_penalty * self.factors.T).ravel())
        on_slopes = grid.x.reshape(len(grid.x), pull.size) @ pull.ravel()
        if grid.inside is not None:
            on_slopes += self._left @ grid.inside[:, :-1]
        return np.concatenate([*parts, on_slopes])

    def position(self) -> Floats:
        """Return the parameters, laid out like a step."""
        offset = [self.offset] if self.grid.column_effects else []
        return np.concatenate([*offset, self.factors.T.ravel(), self.slopes])

    def moved(self, step: Floats) -> "Point":
        """Return the point ``step`` away; steps are laid out as ``(b, f_1, ..., f_r, beta)``."""
        m, r = self.factors.shape
        split = (r + self.grid.column_effects) * m
        columns = step[:split].reshape(-1, m)
        offset = self.offset + columns[0] if self.grid.column_effects else self.offset
        return Point(self.grid, self.slopes + step[split:], offset, self.factors + columns[-r:].T)

    def balanced(self) -> "Point":
        """Return the same fit with the means and scale split so as to cost the least penalty.

        Without this the steps crawl along a curved valley in which only the penalty changes.
        """
        grid, offset, factors, loadings = self.grid, self.offset, self.factors, self.loadings
        down, across = grid.measures
        if grid.known.shape[1]:
            factors = factors - grid.known @ (grid.on_known @ factors)
        if grid.column_effects:
            mean = loadings @ down / down.sum()
            offset, loadings = offset + factors @ mean, loadings - mean[:, None]
        root = np.sqrt(across)[:, None]
        basis, sizes, turn = svd(root * factors)
        loadings = (sizes[:, None] * turn) @ loadings
        squares, turn = eigh((loadings * down) @ loadings.T)
        sizes = np.maximum(squares, 1e-40) ** 0.25 if grid.penalised else np.ones(len(squares))
        balanced = basis @ turn * sizes / root
        if grid.penalised:  # rotations cost nothing; the nearest keeps an earlier Hessian useful
            left, _, right = svd(balanced.T @ factors)
            balanced = balanced @ left @ right
        return Point(grid, self.slopes, offset, balanced)

    def distance(self, other: "Point") -> float:
        """Return the largest difference between two points' predictions."""
        return float((np.abs(self.residual - other.residual) * self.grid.observed).max())


@dataclass(frozen=True)
class System:
    """The Hessian's upper triangle at a point, scaled to a unit diagonal before profiling."""

    hessian: Floats
    scale: Floats

    def factor(self, damping: float) -> Floats | None:
        """Return the Cholesky factor of the damped Hessian, if that is positive definite."""
        damped = self.hessian.copy()
        damped.flat[:: len(damped) + 1] += damping
        factor, failed = lapack.dpotrf(damped.T, overwrite_a=True, clean=False, lower=True)
        return None if failed else factor


def newton_system(point: Point) -> System:
    """Return the Hessian of half the objective, with rows profiled out."""
    grid = point.grid
    (n, m), p, r = grid.y.shape, len(grid.x), len(point.loadings)
    design = np.vstack([np.ones((int(grid.column_effects), n)), point.loadings])
    k = len(design)
    size, first = k * m, k - r
    weighted_x = grid.weight * grid.x

    hessian = np.zeros((size + p, size + p))
    position = np.arange(size).reshape(k, m)
    blocks = ((design[:, None] * design).reshape(k * k, n) @ grid.weight).reshape(k, k, m)
    blocks[range(first, k), range(first, k)] += grid.column_penalty
    hessian[position[:, None], position] = blocks
    hessian[:size, size:] = (design @ weighted_x).reshape(p, size).T
    hessian[size:, size:] = weighted_x.reshape(p, n * m) @ grid.x.reshape(p, n * m).T
    if grid.inside is not None:
        hessian[size:, size:] += grid.inside[:, :-1].T @ grid.inside[:, :-1]
    diagonal = hessian.diagonal()
    scale = 1 / np.sqrt(diagonal + 1e-12 * diagonal.max())
    cross = None if grid.design is None else _cross(point, grid.design, weighted_x)
    for part, coupling in _couplings(point, design, weighted_x):
        hessian = _add_square(hessian, -1, coupling)
        if cross is not None and point.further is not None:
            rows = np.arange(point.further.coupling.shape[0]).reshape(-1, n)[:, part].ravel()
            cross -= point.further.coupling[rows].T @ coupling
    if cross is not None and point.further is not None:
        hessian -= cross.T @ point.further.inverse(cross)
    hessian *= scale
    hessian *= scale[:, None]
    gauge = _gauge(point)
    gauge = np.hstack([gauge, np.zeros((len(gauge), p))]) / scale
    gauge /= np.sqrt((gauge**2).sum(axis=1, keepdims=True)) + 1e-300
    return System(_add_square(hessian, 1, gauge) if len(gauge) else hessian, scale)


def _add_square(upper: Floats, sign: int, rows: Floats) -> Floats:
    """Add ``sign * rows' rows`` to an upper triangle, in place."""
    lower: Floats = blas.dsyrk(sign, rows, 1, upper.T, trans=True, lower=True, overwrite_c=True)
    return lower.T


def _cross(point: Point, further: sparse.csr_array, weighted_x: Floats) -> Floats:
    """Return the Hessian between the further effects and ``(f_1, ..., f_r, beta)``."""
    weight = point.grid.weight
    n, m = weight.shape
    layout = np.tile(np.arange(m), n), np.arange(n * m + 1)
    blocks = [
        (further.T @ sparse.csr_array(((weight * loading[:, None]).ravel(), *layout))).toarray()
        for loading in point.loadings
    ]
    return np.hstack([*blocks, further.T @ weighted_x.reshape(len(weighted_x), n * m).T])


def _couplings(point: Point, design: Floats, weighted_x: Floats) -> Iterator[tuple[slice, Floats]]:
    """Yield blocks of ``root_i C_i``, with ``C_i`` the Hessian between row ``i`` and the rest.

    Each block overwrites the last, since fresh memory of this size costs as much as filling it.
    """
    rows, weight = point.rows, point.grid.weight
    (n, m), p, r, k = weight.shape, len(weighted_x), len(point.loadings), len(design)
    own = rows.basis.shape[1]
    on_x = np.einsum("abn,pnb->pan", rows.root, weighted_x @ rows.basis)
    step = min(max(_BLOCK // (own * k * m), k * m // own, 1), n)
    memory = np.empty((k * m + p) * own * step)
    for start in range(0, n, step):
        # Rows come last, so that each operation runs along the longest axis.
        part = slice(start, start + step)
        root, pull = rows.root[:, :, part], point.pull[part].T.copy()
        reach = (rows.basis @ root.swapaxes(0, 1).reshape(own, -1)).reshape(m, own, -1)
        reach *= weight[part].T.copy()[:, None]
        block = memory[: (k * m + p) * reach[0].size].reshape(-1, *reach.shape[1:])
        for j in range(k):
            columns = np.multiply(reach, design[j, part], out=block[j * m : (j + 1) * m])
            if j >= k - r:
                b = own - (k - j)
                columns[:, b:] -= pull[:, None] * root[b:, b]
        block[k * m :] = on_x[:, :, part]
        yield part, block.reshape(k * m + p, -1).T


def _gauge(point: Point) -> Floats:
    """Return, as rows, the steps that change neither the fit nor the penalty."""
    grid, factors = point.grid, point.factors.T
    r, m = factors.shape
    k = r + grid.column_effects
    if not grid.penalised:
        spans = np.eye(k)[:, None, :, None] * point.rows.basis.T[None, :, None, :]
        return spans.reshape(-1, k * m)
    shift = grid.known.shape[1] > 0 and grid.column_effects
    first, second = np.nonzero(np.arange(r)[:, None] < np.arange(r))
    turns = np.arange(len(first))
    gauge = np.zeros((len(first) + shift, k, m))
    gauge[turns, k - r + first], gauge[turns, k - r + second] = factors[second], -factors[first]
    gauge[len(first) :, 0] = 1
    return gauge.reshape(-1, k * m)
