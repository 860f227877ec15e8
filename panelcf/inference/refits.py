"""The cluster bootstrap and the jackknife: a refit per resample."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from panelcf._parallel import Execution, run
from panelcf._types import Floats
from panelcf.inference import batch
from panelcf.inference.averages import Average
from panelcf.inference.projection import Estimand
from panelcf.inference.schemes import Bootstrap, Scheme
from panelcf.inference.spread import Tally
from panelcf.solvers.estimator import Estimator, Solution, Stopping
from panelcf.solvers.fe import FixedEffects
from panelcf.solvers.problem import Problem
from panelcf.solvers.shared import Shared


class Refits:
    """The fits of every resample of a scheme."""

    def __init__(
        self,
        problem: Problem,
        estimator: Estimator,
        main: Solution,
        scheme: Scheme,
        stopping: Stopping,
        execution: Execution,
    ) -> None:
        self.problem, self.scheme, self.execution = problem, scheme, execution
        additive = isinstance(estimator, FixedEffects) and batch.applies(problem)
        self._batch = batch.solve(problem, scheme) if additive else None
        draws = range(scheme.size) if self._batch is None else np.flatnonzero(~self._batch.solved)
        # A jackknife replicate moves little, so it needs the full tolerance.
        stopping = stopping.relaxed() if isinstance(scheme, Bootstrap) else stopping
        task = partial(_refit, problem, estimator, main, scheme, stopping)
        items = list(map(int, draws))
        self._fits = dict(
            zip(items, run(task, items, execution, type(scheme).__name__), strict=True)
        )
        self.tally = tally(scheme.size, self._fits.values())

    def slopes(self) -> Floats:
        """Return the (B, p) replicates of the slopes."""
        if self._batch is None:
            slopes: Floats = np.empty((self.scheme.size, len(self.problem.x)))
        else:
            slopes = self.problem.user_slopes(self._batch.slopes)
        for draw, solution in self._fits.items():
            slopes[draw] = np.nan if solution is None else solution.user_slopes(self.problem)
        return slopes

    def replicate(self, averages: Sequence[Estimand]) -> list[Floats]:
        """Return the (B, G) replicates of each set of averages."""
        fits = self._fits
        sums = [one for one in averages if isinstance(one, Average) and one.scale != "log"]
        if self._batch is not None and len(sums) == len(averages):
            results = batch.replicate(self.problem, self.scheme, self._batch, sums)
        else:
            results = [np.empty((self.scheme.size, average.n_groups)) for average in averages]
            if self._batch is not None:
                empty = np.empty(0), np.empty((self.problem.y.shape[1], 0))
                linear = zip(self._batch.slopes, self._batch.offset, strict=True)
                fits = {draw: Shared(*one, *empty) for draw, one in enumerate(linear)} | fits
        task = partial(_average, self.problem, self.scheme, averages)
        values = run(task, list(fits.items()), self.execution, "Averages", light=True)
        for draw, row in zip(fits, values, strict=True):
            for result, value in zip(results, row, strict=True):
                result[draw] = value
        return results


def tally(total: int, fits: Iterable[Solution | None]) -> Tally:
    """Count the fits that needed a penalty or did not converge."""
    made = [solution for solution in fits if solution is not None]
    return Tally(total, sum(s.rung > 0 for s in made), sum(not s.converged for s in made))


def _refit(
    problem: Problem,
    estimator: Estimator,
    main: Solution,
    scheme: Scheme,
    stop: Stopping,
    draw: int,
) -> Solution | None:
    return estimator.try_fit(problem, stop, scheme.counts(draw), main)


def _average(
    problem: Problem,
    scheme: Scheme,
    averages: Sequence[Estimand],
    item: tuple[int, Solution | None],
) -> list[Floats]:
    draw, solution = item
    if solution is None:
        return [np.full(average.n_groups, np.nan) for average in averages]
    counts, needed = scheme.counts(draw), np.zeros(len(problem.y), dtype=bool)
    for average in averages:
        needed[average.unit] = True
    effect = solution.effect(problem, np.flatnonzero(needed & (counts > 0)))
    slopes = problem.user_slopes(solution.slopes)
    return [average.of(effect, slopes, counts) for average in averages]
