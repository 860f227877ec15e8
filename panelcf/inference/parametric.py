"""The parametric bootstrap of Xu (2017), for few treated units.

Each draw rebuilds the panel as fitted values plus a whole time series of errors, and refits.
A never-treated unit takes the residuals of another. A treated unit takes the prediction errors
that a never-treated unit shows when it is left out of the fit and then imputed as if it had that
treated unit's untreated periods. Whole series keep the errors' serial correlation.
An estimator that has no fitted values for the whole panel gets `Swaps` instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from panelcf._parallel import Execution, run, stream
from panelcf._types import Bools, Floats, Ints
from panelcf.errors import PanelError
from panelcf.inference.averages import Average
from panelcf.inference.refits import tally
from panelcf.inference.swaps import Swaps
from panelcf.solvers.estimator import Estimator, Solution, Stopping
from panelcf.solvers.problem import Problem

#: The fewest never-treated units, observed in every period, whose errors can stand for others'.
MIN_CONTROLS = 10
_STREAM, _POOL_STREAM = 2, 4
_LARGEST_POOL = 2**26

_Simulate = Callable[[int], tuple[Problem, Floats]]


def fewest_controls(estimator: Estimator, treated: int) -> int:
    """Return how many complete never-treated units it takes. Swaps must leave half of them."""
    return max(MIN_CONTROLS, 2 * treated * estimator.aimed)


@dataclass(frozen=True)
class _Simulator:
    """Makes each draw's panel again from its seed.

    Attributes
    ----------
    fitted : (N, T)
    errors : (1 + patterns, M, T)
        Residuals, then prediction errors for each pattern of untreated periods.
    kind : (N,)
        Which of those each unit draws from.
    rank : (N,)
        Each unit's place among ``n_ranks`` in the main sample's data order.
    """

    problem: Problem
    fitted: Floats
    errors: Floats
    kind: Ints
    rank: Ints
    n_ranks: int
    seed: int

    def __call__(self, draw: int) -> tuple[Problem, Floats]:
        luck = stream(self.seed, _STREAM, draw).random(self.n_ranks)[self.rank]
        y = self.fitted + self.errors[self.kind, (luck * self.errors.shape[1]).astype(np.intp)]
        y *= self.problem.imputed | (self.problem.weight > 0)
        return replace(self.problem, y=y), np.ones(len(y))


class Parametric:
    """The fits of every simulated panel."""

    def __init__(
        self,
        problem: Problem,
        estimator: Estimator,
        main: Solution,
        never_treated: Bools,
        ranking: tuple[Ints, int],
        size: int,
        seed: int,
        stopping: Stopping,
        execution: Execution,
    ) -> None:
        self.problem, self.execution, stopping = problem, execution, stopping.relaxed()
        self.effect = main.effect(problem)
        controls = np.flatnonzero(never_treated & (problem.weight > 0).all(axis=1))
        controls = controls[np.argsort(ranking[0][controls])]
        treated = np.flatnonzero(~never_treated)
        if len(controls) < (least := fewest_controls(estimator, len(treated))):
            raise PanelError(
                f'vartype="parametric" borrows errors from never-treated units that are observed '
                f"in every period. It needs {least} and there are {len(controls)}. Use "
                'vartype="bootstrap" or "jackknife".'
            )
        self._simulate: _Simulate
        self._shift = np.zeros(len(problem.x))
        if estimator.aimed:
            takers, lenders = treated[ranking[0][treated].argsort()], len(controls)
            self._simulate = Swaps(problem, takers, controls, *ranking, seed)
            # Swapped outcomes have FEct's slopes as their truth.
            self._shift = main.user_slopes(problem) - problem.base_slopes
        else:
            if len(controls) > max(size, MIN_CONTROLS):
                shuffled = stream(seed, _POOL_STREAM).permutation(controls)
                controls = shuffled[: max(size, MIN_CONTROLS)]
            errors = partial(estimator.placebo_errors, problem, stopping, main)
            pool, kind = self._pool(errors, never_treated, controls)
            fitted, lenders = problem.y - self.effect / problem.scale, pool.shape[1]
            self._simulate = _Simulator(problem, fitted, pool, kind, *ranking, seed)
        refit = partial(_refit, self._simulate, estimator, main, stopping)
        self._fits = run(refit, range(size), execution, "Bootstrap")
        self.tally = replace(tally(size, self._fits), lenders=lenders)

    def _pool(
        self, errors_of: Callable[[Floats, int], Floats], never_treated: Bools, controls: Ints
    ) -> tuple[Floats, Ints]:
        """Return the ``errors`` and ``kind`` of the simulator."""
        problem = self.problem
        patterns, pattern = np.unique(problem.weight[~never_treated], axis=0, return_inverse=True)
        if patterns.size * len(controls) > _LARGEST_POOL:
            raise PanelError(
                f'vartype="parametric" is for few treated units, but here they have '
                f'{len(patterns):,} different treatment histories. Use vartype="bootstrap".'
            )
        task = partial(errors_of, patterns)
        errors = run(task, controls.tolist(), self.execution, "Placebo units")
        usable = np.array([np.isfinite(one).all() for one in errors])
        if usable.sum() < MIN_CONTROLS:
            raise PanelError(
                f'vartype="parametric" needs {MIN_CONTROLS} never-treated units that the others '
                f"can predict, but only {usable.sum()} can be. Use a simpler model, or "
                'vartype="bootstrap".'
            )
        residuals = self.effect[None, controls] / problem.scale
        pool = np.concatenate([residuals, np.stack(errors, axis=1)])[:, usable]
        kind = np.zeros(len(problem.y), dtype=np.intp)
        kind[~never_treated] = 1 + pattern.ravel()
        return pool, kind

    def slopes(self) -> Floats:
        """Return the (B, p) replicates of the slopes."""
        lost = np.full_like(self._shift, np.nan)
        slopes = [lost if s is None else s.user_slopes(self.problem) for s in self._fits]
        return np.array(slopes) + self._shift

    def replicate(self, averages: Sequence[Average]) -> list[Floats]:
        """Return the (B, G) replicates of each set of averages."""
        task = partial(_average, self._simulate, self.effect, averages)
        rows = run(task, list(enumerate(self._fits)), self.execution, "Averages", light=True)
        return [np.array(column) for column in zip(*rows, strict=True)]


def _refit(
    simulate: _Simulate, estimator: Estimator, main: Solution, stopping: Stopping, draw: int
) -> Solution | None:
    problem, counts = simulate(draw)
    return estimator.try_fit(problem, stopping, counts, main)


def _average(
    simulate: _Simulate,
    effect: Floats,
    averages: Sequence[Average],
    item: tuple[int, Solution | None],
) -> list[Floats]:
    draw, solution = item
    error = np.nan if solution is None else solution.effect(simulate(draw)[0])
    return [average.of(effect + error) for average in averages]
