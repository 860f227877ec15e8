"""The cluster bootstrap and the jackknife: a refit per resample."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import chain

import numpy as np

from panelcf._parallel import Execution, run
from panelcf._types import Floats
from panelcf.inference import batch, batch_sums
from panelcf.inference.averages import Average
from panelcf.inference.projection import Estimand
from panelcf.inference.schemes import Bootstrap, Scheme
from panelcf.inference.spread import Tally
from panelcf.solvers.estimator import Estimator, Solution, Stopping
from panelcf.solvers.fe import FixedEffects
from panelcf.solvers.problem import Problem
from panelcf.solvers.shared import Shared
from panelcf.solvers.stacked.blocks import Blocks
from panelcf.solvers.stacked.completions import Completions
from panelcf.solvers.stacked.draws import Draws

# Fewer would leave nothing to share among workers.
_FEWEST_BLOCKS = 3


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
        self._batch = batch.solve(problem, scheme, execution) if additive else None
        draws = range(scheme.size) if self._batch is None else np.flatnonzero(~self._batch.solved)
        # A jackknife replicate moves little, so it needs the full tolerance.
        stopping = stopping.for_draws() if isinstance(scheme, Bootstrap) else stopping
        task = partial(_refit, problem, estimator, main, scheme, stopping)
        items, label = list(map(int, draws)), type(scheme).__name__
        model = problem, estimator, main, scheme.cluster, stopping, scheme.size
        self._solver = Draws.of(*model) or Completions.of(*model)
        if self._solver is None:
            fits = run(task, items, execution, label)
        else:
            fits = _in_blocks(self._solver, scheme, task, execution)
        self._fits = dict(zip(items, fits, strict=True))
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
            results = batch_sums.replicate(self.problem, self.scheme, self._batch, sums)
        else:
            results = [np.empty((self.scheme.size, average.n_groups)) for average in averages]
            if self._batch is not None:
                empty = np.empty(0), np.empty((self.problem.y.shape[1], 0))
                linear = zip(self._batch.slopes, self._batch.offset, strict=True)
                fits = {draw: Shared(*one, *empty) for draw, one in enumerate(linear)} | fits
        task = partial(_average, self.problem, self.scheme, self._solver, averages)
        items, size = list(fits.items()), 1 if self._solver is None else self._solver.block
        blocks = [items[at : at + size] for at in range(0, len(items), size)]
        values = chain(*run(task, blocks, self.execution, "Averages", light=True))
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


def _copies(scheme: Scheme, draws: Iterable[int]) -> Floats:
    return np.array([scheme.counts(draw) for draw in draws])


def _in_blocks(
    solver: Blocks, scheme: Scheme, alone: Callable[[int], Solution | None], execution: Execution
) -> list[Solution | None]:
    """Solve the draws a block at a time. The blocks depend on nothing but their number."""
    solver, found = solver.begun(partial(_copies, scheme))
    fits = [one or alone(draw) for draw, one in enumerate(found)]
    rest = range(len(fits), scheme.size)
    size = -(-len(rest) // max(-(-len(rest) // solver.task_size), _FEWEST_BLOCKS))
    blocks = [rest[at : at + size] for at in range(0, len(rest), size)]
    task = partial(_refit_block, solver, scheme, alone)
    return fits + list(chain(*run(task, blocks, execution, type(scheme).__name__)))


def _refit_block(
    solver: Blocks, scheme: Scheme, alone: Callable[[int], Solution | None], draws: range
) -> list[Solution | None]:
    found = solver(_copies(scheme, draws))
    return [one or alone(draw) for one, draw in zip(found, draws, strict=True)]


def _average(
    problem: Problem,
    scheme: Scheme,
    solver: Blocks | None,
    averages: Sequence[Estimand],
    items: Sequence[tuple[int, Solution | None]],
) -> list[list[Floats]]:
    copies, fits = _copies(scheme, (draw for draw, _ in items)), [fit for _, fit in items]
    needed = np.zeros(len(problem.y), dtype=bool)
    for average in averages:
        needed[average.unit] = True
    if solver is None:
        effects: Iterable[Floats | None] = (
            None if fit is None else fit.effect(problem, np.flatnonzero(needed & (counts > 0)))
            for fit, counts in zip(fits, copies, strict=True)
        )
    else:
        effects = solver.effects(problem, copies, fits, needed)
    return [
        [np.full(one.n_groups, np.nan) for one in averages]
        if fit is None or effect is None
        else [one.of(effect, problem.user_slopes(fit.slopes), counts) for one in averages]
        for fit, effect, counts in zip(fits, effects, copies, strict=True)
    ]
