"""TROP: matrix completion that gives most weight to nearby periods and similar units.

After Athey, Imbens, Qu and Viviano (2025).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest
from typing import Any, cast

import numpy as np

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf.estimators.base import Estimator, Hyperparameters, Refitter, Solution, StoppingRule
from panelcf.estimators.problem import Problem, Resample, Unidentified, resamples_of
from panelcf.estimators.trop_weights import CohortWeights
from panelcf.optimize.least_squares import AdditiveRegression, TwoWayEffects
from panelcf.optimize.soft_impute import CompletionProblem, LowRank, soft_impute

#: The default penalty, as a share of the least one that would leave no factor.
LAM_RATIO = 0.05
_DECAYS, _LIKENESSES = (0.2, 0.4, 0.8, 1.6), (0.5, 2.0)
# Folds stop here, which moves a score far less than its standard error and saves many steps.
_FOLD_TOL = 1e-3
# Each completion of a batch holds some thirty grids, and a larger batch gains little.
_BATCH_CELLS = 2**15
# The cells of the resamples that are held at once, while their cohorts pass through in batches.
_RESAMPLE_CELLS = 2**15


@dataclass(frozen=True)
class TropSolution(Solution):
    """The (n, T) effects of n ``rows``, in standard form. A draw keeps only the treated units'."""

    rows: Ints
    effects: Floats

    def effect(self, problem: Problem, units: Ints | None = None) -> Floats:
        effect = np.full(problem.y.shape, np.nan)
        effect[self.rows] = self.effects * problem.scale
        return effect


@dataclass(frozen=True)
class Trop(Estimator):
    """One weighted matrix completion for each cohort of spells that start together.

    A period counts as ``exp(-decay * distance)`` of a period, and a unit as
    ``exp(-likeness * distance / median distance)`` of a unit. The weights scale the penalty too,
    so that a light period's factors are shrunk no more than another's. The penalty is
    ``lam_ratio`` times the least one that would leave no factor.
    """

    decay: float
    likeness: float
    lam_ratio: float = LAM_RATIO

    standardizes = True
    cohort_specific = True
    keeps_treated_rows = True

    @classmethod
    def candidates(
        cls, problem: Problem, treated: Bools, asked: Hyperparameters
    ) -> list[Estimator]:
        """Return plain matrix completion and then the grid, for the settings that are left open."""
        decays = _DECAYS if asked.decay is None else (asked.decay,)
        likenesses = _LIKENESSES if asked.likeness is None else (asked.likeness,)
        plain = [] if asked.decay or asked.likeness else [(0.0, 0.0)]
        pairs = dict.fromkeys([*plain, *((a, b) for b in likenesses for a in decays)])
        return [Trop(a, b, asked.lam_ratio or LAM_RATIO) for a, b in pairs]

    def with_settings(self, asked: Hyperparameters) -> "Trop":
        given = {name: getattr(asked, name) for name in self.hyperparameters}
        return replace(self, **{name: one for name, one in given.items() if one is not None})

    @classmethod
    def cv_plot_labels(cls, title: str, row: Mapping[str, Any]) -> tuple[str, str, str]:
        return f"{title}, likeness {row['likeness']:g}", "Decay", f"{row['decay']:g}"

    def summary_rows(self) -> dict[str, str]:
        return {
            "Decay per period": f"{self.decay:g}",
            "Likeness of units": f"{self.likeness:g}",
            "Penalty (lam_ratio)": f"{self.lam_ratio:g}",
        }

    def table_note(self) -> str:
        return f"decay {self.decay:g} per period, likeness {self.likeness:g}{self._other_ratio}"

    @property
    def _other_ratio(self) -> str:
        return "" if self.lam_ratio == LAM_RATIO else f", lam_ratio {self.lam_ratio:g}"

    def shrinkage(self, rank: int, asked: Hyperparameters) -> str:
        return "TROP"

    def describe(self) -> str:
        return f"TROP (decay {self.decay:g}, likeness {self.likeness:g}{self._other_ratio})"

    def fit(
        self,
        problem: Problem,
        stopping: StoppingRule,
        counts: Floats | None,
        start: Solution | None,
    ) -> TropSolution:
        fit = _Fit(self, CohortWeights(Resample(problem, counts)))
        _solve(fit.completions(stopping.tol), stopping.max_iter)
        return fit.solution(is_draw=counts is not None)

    @classmethod
    def fit_path(
        cls, path: Sequence[Estimator], problem: Problem, stopping: StoppingRule
    ) -> list[Solution | None]:
        """The candidates share their distances, and take turns at each cohort."""
        try:
            weights = CohortWeights(Resample(problem))
        except Unidentified:
            return [None] * len(path)
        fits = [_Fit(model, weights) for model in cast(Sequence[Trop], path)]
        tol = stopping.tol
        if stopping.only_scored:
            tol = max(tol, min(10 * tol, _FOLD_TOL))
        turns = zip_longest(*(fit.completions(tol) for fit in fits))
        _solve(filter(None, chain.from_iterable(turns)), stopping.max_iter, warm_start=True)
        return [fit.solution(is_draw=False) for fit in fits]

    def refitter(self, problem: Problem, stopping: StoppingRule, main: Solution) -> Refitter:
        return _Refitter(self, problem, stopping, main, max(_RESAMPLE_CELLS // problem.y.size, 1))


#: For data that are too small to tune it.
FALLBACK = Trop(0.4, 0.5)


@dataclass(frozen=True)
class _Refitter(Refitter):
    """Solves the cohorts of several resamples together."""

    estimator: Trop

    def fit(self, counts: Floats) -> list[Solution | None]:
        samples = resamples_of(self.problem, counts)
        fits = {at: _Fit(self.estimator, CohortWeights(one)) for at, one in samples.items()}
        completions = (fit.completions(self.stopping.tol) for fit in fits.values())
        _solve(chain.from_iterable(completions), self.stopping.max_iter)
        return [fits[at].solution(True) if at in fits else None for at in range(len(counts))]


@dataclass(frozen=True)
class _Completion:
    """One cohort's problem in a fit. ``cohort`` is None if it serves all of them."""

    fit: "_Fit"
    cohort: int | None
    problem: CompletionProblem


class _Fit:
    """One model on one sample: it poses each cohort's completion, and adds up their results."""

    def __init__(self, model: Trop, weights: CohortWeights) -> None:
        self.model, self.sample, self._weights = model, weights.sample, weights
        self._effects = np.zeros_like(weights.sample.y)
        self._slopes, self._null_direction = np.zeros((2, len(weights.sample.x)))
        self._converged, self._iterations = True, 0

    def completions(self, tol: float) -> Iterator[_Completion]:
        """Yield a completion for each cohort, or one for all if there are no weights."""
        model, weights = self.model, self._weights
        if not (len(weights.shares) and (model.decay or model.likeness)):
            yield _Completion(self, None, self._pose(self.sample.counts[:, None], tol))
            return
        for cohort in range(len(weights.shares)):
            copies = weights.copies(cohort, model.decay, model.likeness)
            yield _Completion(self, cohort, self._pose(copies, tol))

    def _pose(self, copies: Floats, tol: float) -> CompletionProblem:
        sample, ratio = self.sample, min(self.model.lam_ratio, 1)
        weight = sample.cell_weight * copies
        additive = sample.structure.regression(weight, sample.x, sample.within_cells)
        penalty = ratio * _largest_penalty(sample, copies, additive)
        # A small penalty makes every step small, however far away the solution is.
        tol *= min(ratio / LAM_RATIO, 1)
        return CompletionProblem(sample.y, sample.cell_weight, copies, additive, penalty, tol)

    def add(self, completion: _Completion, low: LowRank) -> None:
        """Take in one cohort's low-rank part. A unit of no cohort gets the mean of their fits."""
        owner, additive = self._weights.spells.owner, completion.problem.additive
        cells, share = owner >= 0, 1.0
        if completion.cohort is not None:
            cells, share = owner == completion.cohort, self._weights.shares[completion.cohort]
        rest = self.sample.y - low.matrix
        residual = rest - additive.fit_outcome(rest)
        if additive.unidentified is not None:
            residual[additive.unidentified & cells] = np.nan
        self._effects += np.where(cells, residual, (owner < 0) * share * residual)
        if len(self._slopes):
            slopes = additive.slopes(additive.weight * rest, additive.moments)
            self._slopes[additive.kept] += share * slopes
            self._null_direction += additive.null_direction
        self._converged &= low.converged
        self._iterations = max(self._iterations, low.iterations)

    def solution(self, is_draw: bool) -> TropSolution:
        """Return the fit, once every cohort is in."""
        sample, problem = self.sample, self.sample.problem
        keep = problem.ever_treated[sample.units] if is_draw else slice(None)
        rows = sample.units[keep]
        effects = np.full((len(rows), problem.y.shape[1]), np.nan)
        effects[:, sample.periods] = self._effects[keep]
        return TropSolution(
            self._slopes,
            rows,
            effects,
            null_direction=self._null_direction,
            converged=self._converged,
            iterations=self._iterations,
        )


def _solve(completions: Iterator[_Completion], max_iter: int, warm_start: bool = False) -> None:
    """Solve the completions a batch at a time, and add each to its fit.

    ``warm_start`` is for the candidates on one sample, which come cohort by cohort.
    """
    earlier: dict[int | None, dict[float, Floats]] = {}
    for first in completions:
        batch = [first, *islice(completions, max(_BATCH_CELLS // first.problem.y.size - 1, 0))]
        problems = [
            _warm_started(one, earlier.get(one.cohort, {})) for one in batch if one.problem.penalty
        ]
        found = iter(soft_impute(problems, max_iter))
        for one in batch:
            low = next(found) if one.problem.penalty else _no_factors(one.problem)
            one.fit.add(one, low)
            if warm_start:
                by_decay = earlier.get(one.cohort, {}) | {one.fit.model.decay: low.matrix}
                earlier = {one.cohort: by_decay}


def _warm_started(completion: _Completion, by_decay: Mapping[float, Floats]) -> CompletionProblem:
    """Start at the solution for the nearest decay, less the effects that the new weights see in it.

    Only the penalty would remove those, and so slowly that it would undo the gain.
    """
    problem, fit = completion.problem, completion.fit
    if not by_decay:
        return problem
    start = by_decay[min(by_decay, key=lambda decay: abs(decay - fit.model.decay))]
    structure = fit.sample.structure
    effects = TwoWayEffects(problem.copies, structure.unit_effects, structure.time_effects)
    return replace(problem, start=start - effects.fitted(problem.copies * start))


def _no_factors(problem: CompletionProblem) -> LowRank:
    factors = np.empty((problem.y.shape[1], 0))
    return LowRank(np.zeros_like(problem.y), factors, converged=True, iterations=0)


def _largest_penalty(sample: Resample, copies: Floats, additive: AdditiveRegression) -> float:
    """Return the least penalty that leaves no factor, or 0 if the additive part fits exactly."""
    residual = sample.y - additive.fit_outcome(sample.y)
    residual *= np.sqrt(copies) * sample.cell_weight
    tall = residual.T if residual.shape[1] > len(residual) else residual
    largest = float(np.sqrt(np.linalg.eigvalsh(tall.T @ tall)[-1]))
    return largest if largest > 1e-9 else 0.0
