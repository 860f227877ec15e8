"""IFEct on blocks of resamples: from the main fit where that is safe, and otherwise afresh."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from panelcf._types import Bools, Floats, Ints
from panelcf.solvers import ife
from panelcf.solvers.estimator import Estimator, Solution, Stopping
from panelcf.solvers.problem import Problem
from panelcf.solvers.shared import Shared
from panelcf.solvers.stacked.objective import Grids, Points, Stack
from panelcf.solvers.stacked.start import Starts
from panelcf.solvers.stacked.steps import minimise
from panelcf.solvers.stacked.warm import Warm, position_of

#: How many draws are solved both ways, to see whether the fit has rivals.
PROBES = 24
_SAME, _MOSTLY = 0.01, 0.75
# The few searches that take longer, or that run away under a given ridge, go on one by one.
_MOST_STEPS = 60
# Numbers that a block holds in its largest arrays, and the fewest draws that make one worthwhile.
_BLOCK, _FEWEST, _MOST = 2**21, 8, 100
_POOLED = 4


def _block_size(problem: Problem, estimator: ife.InteractiveEffects, stopping: Stopping) -> int:
    """Return how many draws to solve together, or 0 if this model's must be solved one by one."""
    structure, (p, n, t) = problem.structure, problem.x.shape
    two_way = structure.unit_effects and structure.time_effects and structure.further is None
    if not two_way or problem.scatter is not None:
        return 0
    if stopping.max_iter < ife.NEWTON_STEPS or t > n or not 0 < estimator.r < t - 1:
        return 0
    k = estimator.r + 1
    size = min(_BLOCK // max((k * t + p) ** 2, k * k * n, n * t // 4), _MOST)
    return size if size >= _FEWEST else 0


@dataclass(frozen=True)
class Draws:
    """Solves blocks of draws of one fit."""

    grids: Grids
    r: int
    #: In standard form; None is the automatic ridge.
    ridge: float | None
    tol: float
    #: How many to solve together.
    block: int
    warm: Warm | None = None

    @classmethod
    def of(
        cls, problem: Problem, model: Estimator, main: Solution, rank: Ints, stopping: Stopping
    ) -> "Draws | None":
        """Prepare the draws of ``main``, unless they must be solved one by one.

        The units are sorted by ``rank``, so that their names cannot reach the rounding errors.
        """
        if not isinstance(model, ife.InteractiveEffects):
            return None
        if not (block := _block_size(problem, model, stopping)):
            return None
        ridge = None if model.ridge is None else model.ridge / problem.scale
        draws = cls(Grids(problem, np.argsort(rank)), model.r, ridge, stopping.tol, block)
        if main.rung or not (main.converged and isinstance(main, Shared) and main.factors.any()):
            return draws
        return replace(draws, warm=Warm.at(draws.grids, main))

    def probed(self, copies: Floats) -> tuple["Draws", list[Shared | None]]:
        """Solve these draws afresh. The warm start stays if it finds their minima."""
        fresh = self._afresh(copies)
        both = {at: one for at, one in enumerate(self._warmly(copies)) if one is not None}
        theirs = [one for at in both if (one := fresh[at]) is not None and not one.rung]
        # Many draws that stray from the main fit's curvature are a sign of unseen rivals.
        if len(theirs) == len(both) >= _MOSTLY * len(copies):
            stack = Stack(self.grids, copies[list(both)], self.r)
            ends = (
                stack.at(np.arange(len(both)), *_laid_out(one)) for one in (both.values(), theirs)
            )
            if (stack.distance(next(ends), next(ends), _SAME) <= _SAME).all():
                return self, fresh
        return replace(self, warm=None), fresh

    @property
    def task_size(self) -> int:
        """How many draws to pass at once. The few that a warm start misses are solved together."""
        return self.block * (1 if self.warm is None else _POOLED)

    def __call__(self, copies: Floats) -> list[Shared | None]:
        """Return the fit to each row of copies, or None where that takes the general solver."""
        fits: list[Shared | None] = [None] * len(copies)
        for solve in (self._warmly, self._afresh)[self.warm is None :]:
            left = [at for at, fit in enumerate(fits) if fit is None]
            for part in (left[at : at + self.block] for at in range(0, len(left), self.block)):
                for at, fit in zip(part, solve(copies[part]), strict=True):
                    fits[at] = fit
        return fits

    def effects(
        self, problem: Problem, copies: Floats, fits: Sequence[Solution | None]
    ) -> Iterator[Floats | None]:
        """Yield the effects of the fits to these rows of copies, as `Solution.effect` does."""
        plain = {
            at: one
            for at, one in enumerate(fits)
            if isinstance(one, Shared) and not (len(one.unidentified) or np.isnan(one.offset).any())
        }
        grids: Iterator[Floats] = iter(())
        if plain:
            stack = Stack(self.grids, copies[list(plain)], self.r)
            grids = stack.residuals(*_laid_out(plain.values()))
        for at, one in enumerate(fits):
            if at in plain:
                yield problem.scale * next(grids)
            else:
                yield None if one is None else one.effect(problem)

    def _warmly(self, copies: Floats) -> list[Shared | None]:
        """Solve those draws that the main fit leads straight to a sound minimum."""
        stack, fits = Stack(self.grids, copies, self.r), list[Shared | None]([None] * len(copies))
        draws = np.flatnonzero(Starts(stack).regular & (bool(self.ridge) | ~stack.short))
        if self.warm is not None and len(draws):
            penalty = (self.ridge or 0) / stack.weight_scale[draws]
            if points := self.warm.follow(stack, draws, penalty, self.tol):
                points = points.take(_leverage(stack, points) <= ife.LEVERAGE_LIMIT)
                _record(stack, points, 0, np.ones(len(points), np.intp), fits)
        return fits

    def _afresh(self, copies: Floats) -> list[Shared | None]:
        """Solve as `InteractiveEffects` does, but leave what least squares may not determine."""
        stack, fits = Stack(self.grids, copies, self.r), list[Shared | None]([None] * len(copies))
        starts = Starts(stack)
        if not len(draws := np.flatnonzero(starts.regular)):
            return fits
        start, automatic = starts.positions(draws), self.ridge is None
        noise = starts.sigma * (np.sqrt(stack.counts.sum(axis=1)) + np.sqrt(stack.t))
        for rung, share in enumerate(ife.LADDER if automatic else [0.0]):
            penalty = (share * noise + (self.ridge or 0.0))[draws] / stack.weight_scale[draws]
            if not len(at := np.flatnonzero(~stack.short[draws] | (penalty > 0))):
                continue
            points = stack.balanced(draws[at], penalty[at], start[at])
            end = minimise(stack, points, self.tol, _MOST_STEPS, partial(_runs_away, stack))
            leverage = _leverage(stack, end.points)
            done = end.converged & (leverage <= (ife.LEVERAGE_LIMIT if automatic else np.inf))
            sure = done & (end.firm | (penalty[at] > 0))
            _record(stack, end.points.take(sure), rung, end.steps[sure], fits)
            done |= ~end.converged & (leverage <= ife.RUNAWAY)
            draws, start = np.delete(draws, at[done]), np.delete(start, at[done], axis=0)
        return fits


def _laid_out(fits: Collection[Shared]) -> tuple[Floats, Floats]:
    """Return the fits' penalties and positions in a `Stack`."""
    penalty = np.array([one.penalty / one.weight_scale for one in fits])
    return penalty, np.array([position_of(one) for one in fits])


def _leverage(stack: Stack, points: Points) -> Floats:
    mean, largest = stack.leverage(points)
    return np.where(largest > ife.SINGULAR, np.maximum(mean, 2 * ife.RUNAWAY), mean)


def _runs_away(stack: Stack, points: Points) -> Bools:
    return _leverage(stack, points) > ife.RUNAWAY


def _record(
    stack: Stack, points: Points, rung: int, steps: Ints, fits: list[Shared | None]
) -> None:
    offsets, bases, slopes = stack.split(points.position)
    for j, draw in enumerate(points.draw):
        scale = float(stack.weight_scale[draw])
        shared = slopes[j].copy(), offsets[j].copy(), np.empty(0), bases[j, 1:].T.copy(), scale
        penalty = float(points.penalty[j]) * scale
        fits[draw] = Shared(*shared, rung=rung, penalty=penalty, iterations=int(steps[j]))
