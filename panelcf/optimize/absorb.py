"""Absorbed fixed effects: unit trends, extra fixed effects, and slopes that vary by group."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.sparse.linalg import splu

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf.optimize.row_regressions import RowRegressions

# Absorbed effects are nearly always partly collinear. This ridge on their unit-diagonal normal
# equations makes them solvable, and iterative refinement removes its bias.
_RIDGE = 1e-11
_REFINEMENTS = 2
# A column that the earlier ones span leaves a pivot of the order of the ridge.
_PIVOT_TOL = 1e-7
# A system up to this size is factored as a dense matrix.
_MAX_DENSE_SIZE = 400


@dataclass(frozen=True)
class AbsorbedEffects:
    """Every additive effect of a model that has more than unit and period effects.

    Attributes
    ----------
    own : (T, q)
        Columns on which each unit has its own coefficients: a constant, and trends.
    design : sparse (N * T, K)
        All other effects, period effects included, with cells in row-major order.
    """

    own: Floats
    design: sparse.csr_array

    def take(self, units: Ints, periods: Ints) -> "AbsorbedEffects":
        """Restrict to these units and periods."""
        rows = (units[:, None] * len(self.own) + periods).ravel()
        design = self.design if len(rows) == self.design.shape[0] else self.design[rows]
        return AbsorbedEffects(self.own[periods], design)

    def generic(self) -> Floats:
        """Return a random (N, T) grid in the span of the effects, the same on every call."""
        rng = np.random.default_rng(0)
        grid = (self.design @ rng.normal(size=self.design.shape[1])).reshape(-1, len(self.own))
        generic: Floats = grid + rng.normal(size=(len(grid), self.own.shape[1])) @ self.own.T
        return generic


class SparseRegression:
    """The regression on a sparse design, with the unit-specific regressions partialled out.

    Attributes
    ----------
    coupling : sparse (k * N, K)
        The design's `unit_coupling`.
    independent : (K,) bool
        Columns that span the design, none of which is redundant.
    rank : int
        Their number.
    """

    def __init__(self, rows: RowRegressions, design: sparse.csr_array) -> None:
        self.rows, self.design = rows, design
        self.coupling = unit_coupling(rows, design)
        gram = design.T @ design.multiply(rows.weight.reshape(-1, 1))
        diagonal = gram.diagonal()
        self._scale = np.divide(1, np.sqrt(diagonal), np.zeros(len(diagonal)), where=diagonal > 0)
        scaling = sparse.diags_array(self._scale)
        self._solve, pivots = _factorize(
            scaling @ (gram - self.coupling.T @ self.coupling) @ scaling
        )
        self.independent: Bools = pivots > _PIVOT_TOL
        self.rank = int(np.count_nonzero(self.independent))

    def inverse(self, moments: Floats) -> Floats:
        """Apply the inverse of the partialled-out normal equations to a (K, m) matrix."""
        solution: Floats = self._solve(self._scale[:, None] * moments)
        solution *= self._scale[:, None]
        return solution

    def solve(self, rhs: Floats) -> tuple[Floats, Floats]:
        """Return the design's (K,) and the rows' (k, N) coefficients, for ``rhs = weight * z``."""
        rows, design_coefs = self.rows, np.zeros(self.design.shape[1])
        unit_coefs = rows.solve(rhs)
        for _ in range(1 + _REFINEMENTS if len(design_coefs) else 0):
            weighted_residual = rhs - rows.weight * self.predict(design_coefs, unit_coefs)
            design_coefs += self.inverse(self.design.T @ weighted_residual.reshape(-1, 1))[:, 0]
            unit_coefs = rows.solve(
                rhs - rows.weight * (self.design @ design_coefs).reshape(rhs.shape)
            )
        return design_coefs, unit_coefs

    def predict(self, design_coefs: Floats, unit_coefs: Floats) -> Floats:
        """Return the grid that these coefficients give."""
        grid: Floats = unit_coefs.T @ self.rows.basis.T
        grid += (self.design @ design_coefs).reshape(grid.shape)
        return grid


def unit_coupling(rows: RowRegressions, design: sparse.csr_array) -> sparse.csr_array:
    """Return the (k * N, K) cross products of the design with each row's orthonormalised basis."""
    (n, t), k = rows.weight.shape, rows.basis.shape[1]
    weighted_basis = (rows.root.transpose(0, 2, 1) @ rows.basis.T) * rows.weight
    cells = np.tile(np.arange(n * t), k)
    sums = sparse.csr_array(
        (weighted_basis.ravel(), cells, np.arange(k * n + 1) * t), (k * n, n * t)
    )
    return sparse.csr_array(sums @ design)


def solve_banded_collinear(bands: Floats, rhs: Floats) -> Floats:
    """Return a (K, m) solution of scaled normal equations that may be singular; NaN on failure.

    Row ``j`` of ``bands``, which is overwritten, is that of the matrix from the diagonal onwards.
    """
    bands[:, 0] += _RIDGE
    factor, failed = lapack.dpbtrf(bands.T, lower=True, overwrite_ab=True)
    solution = np.full(rhs.shape, np.nan if failed else 0.0)
    for _ in range(0 if failed else 1 + _REFINEMENTS):
        solution = lapack.dpbtrs(factor, rhs + _RIDGE * solution, lower=True)[0]
    return solution


def _factorize(system: sparse.csr_array) -> tuple[Callable[[Floats], Floats], Floats]:
    """Factor the system with the ridge added. Return a function that solves it, and the pivots."""
    size = system.shape[0]
    if size <= _MAX_DENSE_SIZE or system.nnz > size**2 / 4:
        try:
            factor = cho_factor(system.toarray() + _RIDGE * np.eye(size), check_finite=False)
            return partial(cho_solve, factor, check_finite=False), factor[0].diagonal() ** 2
        except np.linalg.LinAlgError:  # rounding outweighed the ridge; LU does not mind
            pass
    ridged = sparse.csc_array(system + _RIDGE * sparse.eye_array(size))
    lu = splu(ridged, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return lu.solve, lu.U.diagonal()[lu.perm_c]


class Absorber:
    """The regression on absorbed effects, factored once, with the interface of `TwoWayEffects`."""

    def __init__(self, weight: Floats, absorbed: AbsorbedEffects) -> None:
        self.absorbed, self.weight = absorbed, weight
        rows = RowRegressions(weight, absorbed.own, np.empty((weight.shape[1], 0)), 0.0)
        self.regression = SparseRegression(rows, absorbed.design)

    def shared(self, rhs: Floats) -> tuple[Floats, Floats]:
        """Return period effects of zero (the design holds them), and the design's coefficients."""
        return np.zeros(rhs.shape[1]), self.regression.solve(rhs)[0]

    def fitted(self, rhs: Floats) -> Floats:
        """Return the prediction on every cell; ``rhs = weight * z`` gives the fit to ``z``."""
        design_coefs, unit_coefs = self.regression.solve(rhs)
        return self.regression.predict(design_coefs, unit_coefs)

    def unidentified(self) -> Bools | None:
        """Return the cells whose prediction the fitted cells do not determine, if any.

        Those are where a fit to a random grid in the span of the effects fails to recover it.
        """
        generic = self.absorbed.generic()
        missed: Bools = np.abs(self.fitted(self.weight * generic) - generic) > 1e-5
        missed &= self.weight == 0
        return missed if missed.any() else None

    @property
    def redundant(self) -> int:
        """How many of the parameters counted in `rank` are collinear with the others."""
        per_unit = np.minimum(np.count_nonzero(self.weight, axis=1), self.absorbed.own.shape[1])
        return self.rank - int(per_unit.sum()) - self.regression.rank

    @property
    def rank(self) -> int:
        """The number of parameters, redundant ones included."""
        used = np.count_nonzero(abs(self.absorbed.design).T @ self.weight.ravel())
        return int(len(self.weight) * self.absorbed.own.shape[1] + used)
