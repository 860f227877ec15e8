"""Matrix completion: a low-rank part under a nuclear-norm penalty."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from panelcf._utils.arrays import Bools, Floats
from panelcf.estimators.base import Estimator, Hyperparameters, Refitter, Solution, StoppingRule
from panelcf.estimators.factor_model import (
    FactorModel,
    FactorSolution,
    low_rank_start,
    on_whole_grid,
)
from panelcf.estimators.problem import Problem, Resample, resamples_of
from panelcf.optimize.soft_impute import CompletionProblem, soft_impute

_GRID_POINTS = 10
# Each problem of a batch holds some twenty grids, which should all stay in the processor's cache.
_BATCH_CELLS = 2**15


@dataclass(frozen=True)
class MatrixCompletion(FactorModel):
    """Minimise ``sum w (y - additive part - L)^2 / 2 + lam * N * T * |L|_*``."""

    lam: float

    @classmethod
    def candidates(
        cls, problem: Problem, treated: Bools, asked: Hyperparameters
    ) -> list[Estimator]:
        """Return a model for each penalty asked for, or for the default grid."""
        return [MatrixCompletion(lam) for lam in asked.lams or _grid(problem)]

    @classmethod
    def cv_plot_labels(cls, title: str, row: Mapping[str, Any]) -> tuple[str, str, str]:
        return title, "Penalty (lam)", f"{row['lam']:.2g}"

    def shrinkage(self, rank: int, asked: Hyperparameters) -> str:
        return "Matrix completion" if rank else ""

    def solve(
        self, sample: Resample, stopping: StoppingRule, start: Floats | None
    ) -> FactorSolution:
        return self.solve_batch([sample], stopping, [start])[0]

    def solve_batch(
        self, samples: Sequence[Resample], stopping: StoppingRule, starts: Sequence[Floats | None]
    ) -> list[FactorSolution]:
        """Like ``solve``, for several samples together."""
        problems = [
            self._completion(sample, stopping.tol, start)
            for sample, start in zip(samples, starts, strict=True)
        ]
        results = soft_impute(problems, stopping.max_iter)
        solutions = []
        for sample, problem, found in zip(samples, problems, results, strict=True):
            slopes, offset, absorbed_coefs = sample.linear_part(sample.y - found.matrix)
            solutions.append(
                FactorSolution(
                    slopes,
                    offset,
                    absorbed_coefs,
                    factors=found.factors,
                    low_rank=found.matrix,
                    penalty=problem.penalty,
                    converged=found.converged,
                    iterations=found.iterations,
                )
            )
        return solutions

    def _completion(self, sample: Resample, tol: float, start: Floats | None) -> CompletionProblem:
        n, t = sample.n_units, len(sample.periods)
        penalty = self.lam * n * t / sample.problem.scale
        # A small penalty makes every step small, however far away the solution is.
        tol *= min(3 * penalty / (np.sqrt(n) + np.sqrt(t)), 1)
        copies = sample.counts[:, None]
        return CompletionProblem(
            sample.y, sample.cell_weight, copies, sample.additive, penalty, tol, start
        )

    def refitter(self, problem: Problem, stopping: StoppingRule, main: Solution) -> Refitter:
        return _Refitter(self, problem, stopping, main, max(_BATCH_CELLS // problem.y.size, 1))


@dataclass(frozen=True)
class _Refitter(Refitter):
    """Starts each resample at the main fit. The problem is convex, so that only saves steps."""

    estimator: MatrixCompletion

    def fit(self, counts: Floats) -> list[Solution | None]:
        samples = resamples_of(self.problem, counts)
        fits: list[Solution | None] = [None] * len(counts)
        starts = [low_rank_start(self.main, sample) for sample in samples.values()]
        found = self.estimator.solve_batch(list(samples.values()), self.stopping, starts)
        for (at, sample), solution in zip(samples.items(), found, strict=True):
            fits[at] = on_whole_grid(replace(solution, low_rank=None), sample)
        return fits


def _grid(problem: Problem) -> list[float]:
    """Go from the smallest penalty that gives FEct to one low enough to keep most of the noise."""
    sample = Resample(problem)
    values = np.linalg.svd(sample.weight * sample.residual, compute_uv=False)
    values *= problem.scale / sample.y.size
    top = float(values[0])
    bottom = float(np.clip(np.median(values) / 2, top / 1000, top / 5))
    return np.geomspace(top, bottom, _GRID_POINTS).tolist() if top else [1.0]
