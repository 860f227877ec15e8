"""FEct: covariates and additive effects alone."""

from dataclasses import dataclass

import numpy as np

from panelcf._utils.arrays import Floats
from panelcf.estimators.absorbed_resamples import absorbed_refitter
from panelcf.estimators.base import Refitter, Solution, StoppingRule
from panelcf.estimators.factor_model import FactorModel, FactorSolution
from panelcf.estimators.problem import Problem, Resample


@dataclass(frozen=True)
class FixedEffects(FactorModel):
    """``y_it = x_it' beta + alpha_i + xi_t``, solved directly."""

    is_ols = True
    has_influence_function = True

    def describe(self) -> str:
        return "FEct"

    def solve(
        self, sample: Resample, stopping: StoppingRule, start: Floats | None
    ) -> FactorSolution:
        slopes, offset, absorbed_coefs = sample.linear_part(sample.y)
        return FactorSolution(
            slopes, offset, absorbed_coefs, factors=np.empty((len(sample.periods), 0))
        )

    def refitter(self, problem: Problem, stopping: StoppingRule, main: Solution) -> Refitter:
        return absorbed_refitter(super().refitter(problem, stopping, main))
