"""Matrix completion's draws. Importing this compiles them, or reads them from the disk."""

import numpy as np

from panelcf._types import Floats
from panelcf.solvers.completion import LEAST_TOL
from panelcf.solvers.estimator import Stopping
from panelcf.solvers.mc import MatrixCompletion
from panelcf.solvers.shared import Shared
from panelcf.solvers.stacked.compiled.jit import MATRIX, REAL, VECTOR, WHOLE, entry, plain
from panelcf.solvers.stacked.compiled.proximal import complete
from panelcf.solvers.stacked.compiled.reduction import ROWS, Reducer, Rows
from panelcf.solvers.stacked.compiled.surface import residuals
from panelcf.solvers.stacked.objective import Grids, Stack
from panelcf.solvers.stacked.start import Starts
from panelcf.solvers.stacked.warm import position_of


def _gaps(rows: Rows, penalty: float, position: Floats) -> Floats:
    return residuals(rows, penalty, position)


_complete = entry(complete, ROWS, MATRIX, REAL, REAL, WHOLE)
_residuals = entry(_gaps, ROWS, REAL, VECTOR)


def solve(
    grids: Grids,
    start: Floats,
    model: MatrixCompletion,
    scale: float,
    stopping: Stopping,
    copies: Floats,
) -> list[Shared | None]:
    """Return the fit to each row of copies, or None where that takes the general solver."""
    starts, reduce = Starts(stack := Stack(grids, copies, 0)), Reducer(grids, start)
    fits: list[Shared | None] = [None] * len(copies)
    for j in np.flatnonzero(starts.regular):
        rows, t, weight_scale = reduce(stack.copies[j]).rows, stack.t, float(stack.weight_scale[j])
        threshold, own = model.limits(float(stack.counts[j].sum()), t, scale, stopping)
        step = 1 / (rows.patterns.max() * weight_scale)
        limits = step * threshold, max(step * own.tol, LEAST_TOL), min(own.max_iter, 2**62)
        linear, factors, converged, steps = _complete(rows, plain(starts.factors[j].T), *limits)
        shared = linear[t:], linear[:t], np.empty(0), factors.T, weight_scale
        fits[j] = Shared(*shared, penalty=threshold, converged=converged, iterations=steps)
    return fits


class Residuals:
    """Gives fits' (N, T) residuals, in the problem's order."""

    def __init__(self, grids: Grids) -> None:
        self._grids, self._reduce = grids, Reducer(grids)
        self._units = grids.order[self._reduce.order]

    def __call__(self, fit: Shared, needed: Floats) -> Floats:
        """Return them for the units that are ``needed``, and zero for the rest."""
        rows = self._reduce(needed[self._grids.order]).units
        found = _residuals(rows, fit.penalty / fit.weight_scale, position_of(fit))
        grid, units = np.zeros(self._grids.weight.shape), self._units[needed[self._units] > 0]
        grid[units] = found[:, : len(units)].T
        return grid
