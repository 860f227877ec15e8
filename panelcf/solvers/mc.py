"""Matrix completion: a low-rank part under a nuclear-norm penalty."""

from dataclasses import dataclass, replace

import numpy as np

from panelcf._types import Bools, Floats
from panelcf.solvers.acceleration import Acceleration
from panelcf.solvers.estimator import Estimator, Settings, Stopping
from panelcf.solvers.problem import Problem, Resample
from panelcf.solvers.shared import Shared, SharedEstimator
from panelcf.solvers.spectrum import Shrunk

_SHORTCUTS = 3
_GRID_POINTS = 10


@dataclass(frozen=True)
class MatrixCompletion(SharedEstimator):
    """Minimise ``sum w (y - additive part - L)^2 / 2 + lam * N * T * |L|_*``.

    The problem is convex. The additive part is profiled out, and ``L`` takes accelerated
    proximal steps. Copies of a unit enter as one row scaled by the root of their number, which
    leaves the singular values the same.
    """

    lam: float

    def solve(self, sample: Resample, stopping: Stopping, start: Floats | None) -> Shared:
        threshold = self.lam * sample.n_units * len(sample.periods) / sample.problem.scale
        root = np.sqrt(sample.counts)[:, None]
        step = 1 / sample.cell_weight.max()
        pull = step * sample.cell_weight * root
        cut = step * threshold

        # A small penalty makes every step small, however far away the solution is.
        noise = np.sqrt(sample.n_units) + np.sqrt(len(sample.periods))
        tol = max(stopping.tol * step * min(3 * threshold / noise, 1), 1e-14)

        def descend(point: Floats) -> Floats:
            z = sample.y - point / root
            z -= sample.additive.fitted(sample.weight * z)
            z *= pull
            z += point
            return z

        point: Floats = np.zeros_like(sample.y) if start is None else root * start
        current: Floats
        accelerate, shortcuts, size, before = Acceleration(point.size), 0, np.inf, np.inf
        for iterations in range(1, stopping.max_iter + 1):
            # Between decompositions, a few steps reuse the last. Only an exact step can be final.
            finishing = size * size <= tol * before or iterations == stopping.max_iter
            if exact := finishing or not (shortcuts and accelerate.on_course):
                shrunk = Shrunk(descend(point), cut)
                current, shortcuts = shrunk.left @ shrunk.right.T, min(iterations - 1, _SHORTCUTS)
            else:
                current, shortcuts = shrunk.nearby(descend(point)), shortcuts - 1
            move = current - point
            before, size = size, float(np.abs(move).max())
            if converged := exact and size <= tol:
                break
            point = accelerate(current, move)
        low_rank = current / root
        linear = sample.linear_part(sample.y - low_rank)
        shared = Shared(*linear, shrunk.right, low_rank=low_rank, penalty=threshold)
        return replace(shared, converged=converged, iterations=iterations)


def candidates(problem: Problem, treated: Bools, settings: Settings) -> list[Estimator]:
    """Return a model for each penalty asked for, or for the default grid."""
    return [MatrixCompletion(lam) for lam in settings.lams or _grid(problem)]


def _grid(problem: Problem) -> list[float]:
    """Go from the smallest penalty that gives FEct to one low enough to keep most of the noise."""
    sample = Resample(problem)
    values = np.linalg.svd(sample.weight * sample.residual, compute_uv=False)
    values *= problem.scale / sample.y.size
    top = float(values[0])
    bottom = float(np.clip(np.median(values) / 2, top / 1000, top / 5))
    return np.geomspace(top, bottom, _GRID_POINTS).tolist() if top else [1.0]
