"""IFEct: a fixed number of latent factors, penalised only when the data cannot support them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from panelcf._utils.arrays import Bools, Floats
from panelcf._utils.memory import require
from panelcf._utils.text import counted
from panelcf.errors import PanelError
from panelcf.estimators.base import Estimator, Hyperparameters, Refitter, Solution, StoppingRule
from panelcf.estimators.factor_model import FactorModel, FactorSolution, on_whole_grid
from panelcf.estimators.fe import FixedEffects
from panelcf.estimators.ife_resamples import FactorRefitter, batch_size
from panelcf.estimators.ife_search import (
    EXACT_FIT,
    FactorSearch,
    RidgePath,
    largest_rank,
    noise_level,
    starting_values,
)
from panelcf.estimators.problem import Problem, Resample, Unidentified

#: The penalties that compete with least squares in cross-validation, in units of `noise_level`.
TUNED = (0.3, 0.1)

_MOST_FACTORS = 5


@dataclass(frozen=True)
class InteractiveEffects(FactorModel):
    """``y_it = x_it' beta + alpha_i + xi_t + lambda_i' f_t`` with ``r`` factors.

    ``ridge`` multiplies ``|loadings|^2 + |factors|^2``, in the outcome's units. None takes the
    least penalty of the `RidgePath` at which the fit converges to a unique imputation whose mean
    leverage is within ``LEVERAGE_LIMIT``.

    ``start`` is not used. The objective has local minima, and a draw started at the main fit
    stays in its basin, which understates the standard error where the factors are weak.
    """

    r: int
    ridge: float | None = None

    has_influence_function = True
    may_extrapolate = True

    @classmethod
    def candidates(
        cls, problem: Problem, treated: Bools, asked: Hyperparameters
    ) -> list[Estimator]:
        """Return a model for each rank asked for, or for the default ones that the data carry.

        If both the rank and the ridge are open, each rank follows again under each tuned penalty.
        """
        sample, ranks = Resample(problem), asked.ranks
        history = np.count_nonzero(problem.weight[treated.any(axis=1)], axis=1).max()
        most = max(min(largest_rank(sample), int(history) - sample.own.shape[1]), 0)
        if ranks is None:
            ranks = tuple(range(min(_MOST_FACTORS, most) + 1))
        elif ranks[-1] > most:
            n, t = sample.y.shape
            cure = (
                f"Use r={most} or less."
                if most
                else 'That leaves no factor to estimate, so use method="fe".'
            )
            kind = "unit" if problem.donors is None else "never-treated unit"
            raise PanelError(
                f"The data cannot identify a rank of r={ranks[-1]}: there are {counted(n, kind)} "
                f"and {counted(t, 'period')}, and no treated unit has more than "
                f"{counted(history, 'untreated period')}. {cure}"
            )
        _check_memory(sample, ranks[-1])
        models: list[Estimator] = [
            InteractiveEffects(r, asked.ridge) if r else FixedEffects() for r in ranks
        ]
        if asked.tune_ridge and asked.ridge is None and len(ranks) > 1:
            noise = noise_level(sample) * problem.scale
            models += [InteractiveEffects(r, share * noise) for share in TUNED for r in ranks if r]
        return models

    @classmethod
    def cv_plot_labels(cls, title: str, row: Mapping[str, Any]) -> tuple[str, str, str]:
        # A rank's later rows are those under a tuned penalty.
        series = f"Ridge {row['ridge']:.2g}" if row["repeats_rank"] else title
        return series, "Number of factors", str(row["r"])

    def shrinkage(self, rank: int, asked: Hyperparameters) -> str:
        return "The tuned ridge" if rank and self.ridge != asked.ridge else ""

    def describe(self) -> str:
        return f"IFEct (r={self.r}{f', ridge {self.ridge:.3g}' if self.ridge else ''})"

    def solve(
        self, sample: Resample, stopping: StoppingRule, start: Floats | None
    ) -> FactorSolution:
        if self.r == 0 or sample.sigma <= EXACT_FIT:
            additive = FixedEffects().solve(sample, stopping, start)
            return replace(additive, factors=np.zeros((len(sample.periods), self.r)))
        path, penalty = self._path(sample, stopping, 1), self._penalty(sample.problem)
        (found,) = (
            path.smallest_acceptable() if penalty is None else path.under(np.array([penalty]))
        )
        if found is None:
            raise Unidentified("least squares does not determine some of the imputed values")
        return found

    def fit_among(
        self,
        candidates: Sequence[Estimator],
        sample: Resample,
        stopping: StoppingRule,
        start: Solution | None,
    ) -> dict[Estimator, Solution]:
        """Fit the candidates of this rank that have a given positive ridge as one batch."""
        problem = sample.problem
        ridges = {
            one: one.ridge
            for one in candidates
            if isinstance(one, InteractiveEffects) and one.r == self.r and one.ridge
        }
        if self not in ridges or batch_size(problem, self.r) == 1 or sample.sigma <= EXACT_FIT:
            return super().fit_among(candidates, sample, stopping, start)
        penalties = np.array(list(ridges.values())) / problem.scale
        fits = zip(ridges, self._path(sample, stopping, len(ridges)).under(penalties), strict=True)
        return {model: on_whole_grid(fit, sample) for model, fit in fits if fit is not None}

    def _path(self, sample: Resample, stopping: StoppingRule, size: int) -> RidgePath:
        """Return the ridge path of a batch that holds the sample ``size`` times."""
        if self.r > largest_rank(sample):
            raise Unidentified(f"{self.r} factors need more units and periods")
        search = FactorSearch(sample, self.r, stopping)
        if self.r not in sample.starts:
            slopes, offset, factors = starting_values(sample, self.r)
            sample.starts[self.r] = search.position(slopes, offset, factors)
        start, noise = np.tile(sample.starts[self.r], (size, 1)), np.full(size, noise_level(sample))
        return RidgePath(search, np.zeros(size, dtype=np.intp), start, noise)

    def _penalty(self, problem: Problem) -> float | None:
        return None if self.ridge is None else self.ridge / problem.scale

    def refitter(self, problem: Problem, stopping: StoppingRule, main: Solution) -> Refitter:
        size = batch_size(problem, self.r)
        if size == 1 or not (isinstance(main, FactorSolution) and main.factors.any()):
            return super().refitter(problem, stopping, main)
        return FactorRefitter(self, problem, stopping, main, size, self._penalty(problem))


def _check_memory(sample: Resample, r: int) -> None:
    """Newton's method holds several Hessians, with a row for each factor in each period or unit."""
    n, t = sample.y.shape
    side = (r + 1) * (min(n, t) if sample.structure.absorbed is None else t)
    require(40 * side**2 * (r > 0), f"A rank of r={r}", 'Lower r, or use method="mc".')
