"""The model behind FEct, IFEct, gsynth and matrix completion.

First the parameters that units have in common are estimated: slopes, period effects, absorbed
effects and T x r factors. Then each unit's untreated cells are regressed on the factors.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import groupby
from typing import Self, cast

import numpy as np

from panelcf._utils.arrays import Floats, Ints
from panelcf.estimators.base import Estimator, Influence, Solution, StoppingRule
from panelcf.estimators.extrapolation import Extrapolation, extrapolation
from panelcf.estimators.influence import InfluenceFunction
from panelcf.estimators.problem import EffectStructure, Problem, Resample, Unidentified, remainder
from panelcf.optimize.row_regressions import RowRegressions

# Among more units than this, leaving one out does not move the common parameters.
_MANY_UNITS = 5000


@dataclass(frozen=True)
class FactorSolution(Solution):
    """The parameters that units have in common.

    Attributes
    ----------
    offset : (T,)
        Period effects, with the constant; NaN in a period without a fitted cell.
    absorbed_coefs : (K,)
        The coefficients of the absorbed effects.
    factors : (T, r)
    weight_scale : float
        What the problem's weights were multiplied by.
    unidentified : int
        Flat positions of cells that the fitted cells do not determine.
    low_rank : (N, T) or None
        A starting point for other fits, which only a fit to all the units keeps.
    """

    offset: Floats
    absorbed_coefs: Floats
    factors: Floats
    weight_scale: float = 1.0
    unidentified: Ints = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    low_rank: Floats | None = None

    @property
    def rank(self) -> int:
        return int(self.factors.shape[1])

    def _regressions(self, problem: Problem) -> RowRegressions:
        weight = problem.weight * (self.weight_scale * ~np.isnan(self.offset))
        own = problem.structure.own(len(self.offset))
        return RowRegressions(weight, own, self.factors, self.penalty)

    def remainder(self, problem: Problem) -> Floats:
        """Return the outcome less the covariates and all effects that units share."""
        return _remainder(self, problem.y, problem.x, problem.structure)

    def effect(self, problem: Problem, units: Ints | None = None) -> Floats:
        return next(self.batch_effects([self], problem, units))

    @classmethod
    def batch_effects(
        cls, batch: Sequence[Self], problem: Problem, units: Ints | None
    ) -> Iterator[Floats]:
        """Solve the units' regressions together for neighbours of the same rank and periods."""
        which, (n, t) = slice(None) if units is None else units, problem.y.shape
        y, x = problem.y[which], problem.x[:, which]
        structure = problem.structure.take(np.arange(n)[which], np.arange(t))
        for _, group in groupby(batch, lambda one: (one.rank, np.isnan(one.offset).tobytes())):
            alike = list(group)
            lost = np.isnan(alike[0].offset)
            rows = RowRegressions(
                problem.weight[which] * ~lost,
                problem.structure.own(len(lost)),
                np.array([one.factors for one in alike]),
                np.array([[one.penalty / one.weight_scale] for one in alike]),
            )
            own = np.array([_remainder(one, y, x, structure) for one in alike])
            own -= rows.coefficients(own).swapaxes(1, 2) @ rows.basis.swapaxes(1, 2)
            own *= problem.scale
            for one, effects in zip(alike, own, strict=True):
                z = effects
                if units is not None:
                    z = np.zeros((n, t))
                    z[units] = effects
                z[:, lost] = np.nan
                z.flat[one.unidentified] = np.nan
                yield z

    def factor_part(self, problem: Problem) -> tuple[Floats, Floats]:
        rows = self._regressions(problem)
        return rows.coefficients(self.remainder(problem))[rows.first_factor :].T, self.factors

    def leverage(self, problem: Problem) -> Floats:
        return self._regressions(problem).leverage()

    def extrapolation(self, problem: Problem, shares: Floats) -> Extrapolation:
        if not self.rank and problem.donors is None:
            return replace(super().extrapolation(problem, shares), ratio=1.0)
        loadings, factors = self.factor_part(problem)
        return extrapolation(problem, loadings, factors, self.penalty, shares)

    def influence_function(self, problem: Problem, effect: Floats) -> Influence:
        loadings, factors = self.factor_part(problem)
        return InfluenceFunction(
            problem,
            effect,
            slopes=self.slopes,
            loadings=loadings,
            factors=factors,
            penalty=self.penalty / self.weight_scale,
        )


def _remainder(fit: FactorSolution, y: Floats, x: Floats, structure: EffectStructure) -> Floats:
    offset = np.where(np.isnan(fit.offset), 0, fit.offset)
    return remainder(y, x, structure, fit.slopes, offset, fit.absorbed_coefs)


class FactorModel(Estimator):
    """An estimator that only has to find the common parameters."""

    standardizes = True

    @classmethod
    def fit_path(
        cls, path: Sequence[Estimator], problem: Problem, stopping: StoppingRule
    ) -> list[Solution | None]:
        """The candidates share one `Resample`, with its regression and its starting values."""
        sample = cache(partial(Resample, problem))
        fits: dict[Estimator, Solution] = {}
        start = None
        for estimator in cast(Sequence[FactorModel], path):
            if estimator not in fits:
                with suppress(Unidentified):
                    fits |= estimator.fit_among(path, sample(), stopping, start)
            start = fits.get(estimator)
        return [fits.get(estimator) for estimator in path]

    @abstractmethod
    def solve(
        self, sample: Resample, stopping: StoppingRule, start: Floats | None
    ) -> FactorSolution:
        """Estimate the common parameters on ``sample``, from a low-rank ``start``."""

    def fit(
        self,
        problem: Problem,
        stopping: StoppingRule,
        counts: Floats | None,
        start: Solution | None,
    ) -> FactorSolution:
        solution = self.fit_to(Resample(problem, counts), stopping, start)
        return solution if counts is None else replace(solution, low_rank=None)

    def fit_to(
        self, sample: Resample, stopping: StoppingRule, start: Solution | None
    ) -> FactorSolution:
        """Like ``fit``, on a sample that other estimators may share."""
        return on_whole_grid(self.solve(sample, stopping, low_rank_start(start, sample)), sample)

    def fit_among(
        self,
        candidates: Sequence[Estimator],
        sample: Resample,
        stopping: StoppingRule,
        start: Solution | None,
    ) -> dict[Estimator, Solution]:
        """Like ``fit_to``, but also fit any other candidates that can join it in a batch."""
        return {self: self.fit_to(sample, stopping, start)}

    def prediction_errors(
        self, problem: Problem, stopping: StoppingRule, main: Solution, patterns: Floats, unit: int
    ) -> Floats:
        """Estimate the common parameters without the unit, so that one fit serves all patterns."""
        absorbed, (n, t) = problem.structure.absorbed, problem.y.shape
        if absorbed is not None and absorbed.design.shape[1] > t:  # it may have effects of its own
            return super().prediction_errors(problem, stopping, main, patterns, unit)
        others = 1.0 * (np.arange(n) != unit)
        solution = main if n > _MANY_UNITS else self.try_fit(problem, stopping, others, main)
        if not isinstance(solution, FactorSolution) or np.isnan(solution.offset).any():
            return np.full(patterns.shape, np.nan)
        periods = np.arange(patterns.shape[1])
        structure = problem.structure.take(np.array([unit]), periods)
        z = remainder(
            problem.y[[unit]],
            problem.x[:, [unit]],
            structure,
            solution.slopes,
            solution.offset,
            solution.absorbed_coefs,
        )
        fitted = patterns * (problem.weight[unit] > 0)
        rows = RowRegressions(
            fitted, structure.own(len(periods)), solution.factors, solution.penalty
        )
        errors: Floats = z - rows.coefficients(z).T @ rows.basis.T
        return errors


def low_rank_start(start: Solution | None, sample: Resample) -> Floats | None:
    """Return an earlier fit's low-rank part on the cells of ``sample``, if it kept one."""
    near = start.low_rank if isinstance(start, FactorSolution) else None
    return None if near is None else sample.cut(near)


def on_whole_grid(solution: FactorSolution, sample: Resample) -> FactorSolution:
    """Extend a fit on the periods of ``sample`` to its problem's, and mark what it leaves open."""
    problem = sample.problem
    n_periods = problem.y.shape[1]
    offset = np.full(n_periods, np.nan)
    factors = np.zeros((n_periods, solution.rank))
    offset[sample.periods], factors[sample.periods] = solution.offset, solution.factors
    solution = replace(
        solution,
        offset=offset,
        factors=factors,
        weight_scale=sample.weight_scale,
        low_rank=solution.low_rank if sample.y.shape == problem.y.shape else None,
    )
    if problem.donors is not None:
        return replace(
            solution,
            unidentified=_beyond_donors(sample),
            null_direction=sample.additive.null_direction,
        )
    if sample.additive.unidentified is None:
        return solution
    units, periods = np.nonzero(sample.additive.unidentified & sample.imputed)
    cells = sample.units[units] * n_periods + sample.periods[periods]
    return replace(solution, unidentified=cells, null_direction=sample.additive.null_direction)


def _beyond_donors(sample: Resample) -> Ints:
    """Return the imputed cells on which the donors' fit fails to recover a generic model."""
    problem, additive = sample.problem, sample.additive
    absorbed = problem.structure.absorbed
    if absorbed is None and additive.unidentified is None:
        return np.empty(0, dtype=np.intp)
    rng = np.random.default_rng(0)
    truth = rng.normal(size=len(problem.x))
    generic = np.tensordot(truth, problem.x, 1)
    if absorbed is not None:
        generic += absorbed.generic()
    elif problem.structure.time_effects:
        generic += rng.normal(size=generic.shape[1])
    if problem.within_cells is not None:
        within_cells = replace(problem.within_cells, y=truth @ problem.within_cells.x)
        sample = Resample(replace(problem, within_cells=within_cells), sample.all_counts)
    slopes, present, absorbed_coefs = sample.linear_part(sample.cut(generic))
    offset = np.full(generic.shape[1], np.nan)
    offset[sample.periods] = present
    solution = FactorSolution(slopes, offset, absorbed_coefs, np.empty((len(offset), 0)))
    missed = solution.effect(replace(problem, y=generic, scale=1.0))
    return np.flatnonzero((np.abs(missed) > 1e-5) & problem.imputed)
