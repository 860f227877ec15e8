"""Matrix completion: a low-rank part under a nuclear-norm penalty."""

from dataclasses import dataclass, replace

import numpy as np

from panelcf._types import Bools, Floats
from panelcf.solvers.completion import complete
from panelcf.solvers.estimator import Estimator, Settings, Stopping
from panelcf.solvers.problem import Problem, Resample
from panelcf.solvers.shared import Shared, SharedEstimator

_GRID_POINTS = 10


@dataclass(frozen=True)
class MatrixCompletion(SharedEstimator):
    """Minimise ``sum w (y - additive part - L)^2 / 2 + lam * N * T * |L|_*``."""

    lam: float

    def limits(self, n: float, t: int, scale: float, stopping: Stopping) -> tuple[float, Stopping]:
        """Return the penalty in standard form, and the stopping rule that suits it."""
        threshold = self.lam * n * t / scale
        # A small penalty makes every step small, however far away the solution is.
        share = min(3 * threshold / (np.sqrt(n) + np.sqrt(t)), 1)
        return threshold, replace(stopping, tol=stopping.tol * share)

    def solve(self, sample: Resample, stopping: Stopping, start: Floats | None) -> Shared:
        shape = sample.n_units, len(sample.periods)
        threshold, stopping = self.limits(*shape, sample.problem.scale, stopping)
        cells = sample.y, sample.cell_weight, sample.counts[:, None]
        found = complete(*cells, sample.additive, threshold, stopping, start)
        linear = sample.linear_part(sample.y - found.low_rank)
        return Shared(
            *linear,
            found.factors,
            low_rank=found.low_rank,
            penalty=threshold,
            converged=found.converged,
            iterations=found.iterations,
        )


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
