"""FEct: covariates and additive effects alone."""

from dataclasses import dataclass

import numpy as np

from panelcf._types import Bools, Floats
from panelcf.solvers.estimator import Estimator, Settings, Stopping
from panelcf.solvers.problem import Problem, Resample
from panelcf.solvers.shared import Shared, SharedEstimator


@dataclass(frozen=True)
class FixedEffects(SharedEstimator):
    """``y_it = x_it' beta + alpha_i + xi_t``, solved directly."""

    def describe(self) -> str:
        return "FEct"

    def solve(self, sample: Resample, stopping: Stopping, start: Floats | None) -> Shared:
        return Shared(*sample.linear_part(sample.y), np.empty((len(sample.periods), 0)))


def candidates(problem: Problem, treated: Bools, settings: Settings) -> list[Estimator]:
    """There is nothing to choose."""
    return [FixedEffects()]
