"""IFEct on blocks of resamples: from the main fit where that is safe, and otherwise afresh."""

from collections.abc import Iterator, Sequence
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
        ridge, order = (
            None if model.ridge is None else model.ridge / problem.scale,
            np.argsort(rank),
        )
        draws = cls(Grids(problem, order), model.r, ridge, stopping.tol, block)
        if main.rung or not (main.converged and isinstance(main, Shared) and main.factors.any()):
            return draws
        return replace(draws, warm=Warm.at(draws.grids, main))

    def probed(self, copies: Floats) -> tuple["Draws", list[Shared | None]]:
        """Solve these draws afresh. The warm start stays if it finds their minima."""
        stack = Stack(self.grids, copies, self.r)
        starts, fits = Starts(stack), list[Shared | None]([None] * len(copies))
        regular = np.flatnonzero(starts.regular)
        self._afresh(stack, starts, regular, fits)
        near = self._nearby(stack, regular)
        # Many draws that stray from the main fit's curvature are a sign of unseen rivals.
        if near is not None and len(near) >= _MOSTLY * len(regular):
            theirs = [one for draw in near.draw if (one := fits[draw]) and not one.rung]
            if len(theirs) == len(near):
                fresh = stack.at(near.draw, near.penalty, np.array(list(map(position_of, theirs))))
                if (stack.distance(near, fresh, _SAME) <= _SAME).all():
                    return self, fits
        return replace(self, warm=None), fits

    def __call__(self, copies: Floats) -> list[Shared | None]:
        """Return the fit to each row of copies, or None where that takes the general solver."""
        stack = Stack(self.grids, copies, self.r)
        starts, fits = Starts(stack), list[Shared | None]([None] * len(copies))
        left = np.flatnonzero(starts.regular)
        if (near := self._nearby(stack, left)) is not None:
            _record(stack, near, 0, np.ones(len(near), np.intp), fits)
            left = np.setdiff1d(left, near.draw)
        self._afresh(stack, starts, left, fits)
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
            penalty = np.array([one.penalty / one.weight_scale for one in plain.values()])
            position = np.array(list(map(position_of, plain.values())))
            grids = Stack(self.grids, copies[list(plain)], self.r).residuals(penalty, position)
        for at, one in enumerate(fits):
            if at in plain:
                yield problem.scale * next(grids)
            else:
                yield None if one is None else one.effect(problem)

    def _nearby(self, stack: Stack, draws: Ints) -> Points | None:
        """Return those draws that the main fit leads straight to a sound minimum, if any."""
        draws = draws if self.ridge else draws[~stack.short[draws]]
        if self.warm is None or not len(draws):
            return None
        points = self.warm.follow(
            stack, draws, (self.ridge or 0) / stack.weight_scale[draws], self.tol
        )
        if len(points):
            points = points.take(_leverage(stack, points) <= ife.LEVERAGE_LIMIT)
        return points or None

    def _afresh(self, stack: Stack, starts: Starts, draws: Ints, fits: list[Shared | None]) -> None:
        """Solve as `InteractiveEffects` does, but leave what least squares may not determine."""
        if not len(draws):
            return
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
