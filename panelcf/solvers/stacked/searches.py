"""The searches for the minima of a block of draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from panelcf._types import Bools, Floats, Ints
from panelcf.solvers import ife
from panelcf.solvers.estimator import Stopping
from panelcf.solvers.stacked.objective import Points, Stack
from panelcf.solvers.stacked.start import Starts
from panelcf.solvers.stacked.steps import minimise
from panelcf.solvers.stacked.warm import Warm

#: A search that is still gaining after so many Hessians goes on in the general solver.
MOST_STEPS = 60


@dataclass(frozen=True)
class Ends:
    """Where each search ended, whether at a minimum, whether that is isolated, and when."""

    position: Floats
    value: Floats
    converged: Bools
    firm: Bools
    steps: Ints
    leverage: Floats


class Searches(Protocol):
    """Minimises for some of a block's regular draws, under penalties all positive or all zero."""

    def afresh(self, draws: Ints, penalty: Floats) -> Ends:
        """Search from each draw's own start, as `ife` does."""

    def follow(self, warm: Warm, draws: Ints, penalty: Floats) -> Ends:
        """Search from the main fit."""


class ArraySearches:
    """`Searches` in NumPy, with all the draws in step."""

    def __init__(self, starts: Starts, stopping: Stopping) -> None:
        self._starts, self._stack, self._stopping = starts, starts.stack, stopping

    @cached_property
    def _positions(self) -> Floats:
        return self._starts.positions(np.flatnonzero(self._starts.regular))

    def afresh(self, draws: Ints, penalty: Floats) -> Ends:
        stack, start = self._stack, self._positions[np.cumsum(self._starts.regular)[draws] - 1]

        def runs_away(points: Points) -> Bools:
            return _leverage(stack, points) > ife.RUNAWAY

        points, tol = stack.balanced(draws, penalty, start), self._stopping.under(penalty[0])
        end = minimise(stack, points, tol, MOST_STEPS, runs_away)
        leverage = _leverage(stack, end.points)
        return Ends(
            end.points.position, end.points.value, end.converged, end.firm, end.steps, leverage
        )

    def follow(self, warm: Warm, draws: Ints, penalty: Floats) -> Ends:
        points, converged = warm.follow(self._stack, draws, penalty, self._stopping.tol)
        steps = np.ones(len(draws), np.intp)
        return Ends(
            points.position,
            points.value,
            converged,
            converged,
            steps,
            _leverage(self._stack, points),
        )


def _leverage(stack: Stack, points: Points) -> Floats:
    mean, largest = stack.leverage(points)
    return np.where(largest > ife.SINGULAR, np.maximum(mean, 2 * ife.RUNAWAY), mean)
