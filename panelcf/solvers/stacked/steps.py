"""The steps of `descend`, taken by a block of draws together."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack

from panelcf._types import Bools, Floats, Ints
from panelcf.solvers import descent as rules
from panelcf.solvers.stacked.curvature import systems
from panelcf.solvers.stacked.objective import Points, Stack

#: A step that gains less than this share of the value is only creeping after a runaway.
CREEP = 1e-9
#: Given which of the points they belong to, turns (b, size) descents into steps.
Precondition = Callable[[Ints, Floats], Floats]
Evaluate = Callable[[Ints, Floats, Floats], Points]


@dataclass(frozen=True)
class Outcome:
    """Where each draw ended, whether it converged to a minimum known to be isolated, and when."""

    points: Points
    converged: Bools
    firm: Bools
    steps: Ints


def minimise(
    stack: Stack,
    start: Points,
    tol: float,
    limit: int,
    hopeless: Callable[[Points], Bools],
) -> Outcome:
    """Take up to ``limit`` damped Newton steps. ``hopeless`` marks points to give up on."""
    b, penalised = len(start), bool(start.penalty.any())
    end = Outcome(
        start.take(np.arange(b)), np.zeros(b, bool), np.zeros(b, bool), np.zeros(b, np.intp)
    )
    advance = stack.balanced if penalised else stack.at
    live, points = np.arange(b), start
    damping, last_move, stalled = np.full(b, rules.FIRST_DAMPING), np.full(b, np.inf), np.zeros(b)
    while len(live):
        curves, noise = systems(stack, points), stack.noise[points.draw]
        scale = np.array([one.scale for one in curves])
        factors: list[Floats] = [np.empty(0)] * len(live)
        solve = partial(_solve, factors, scale)
        trial, step = points.take(np.arange(len(live))), np.zeros_like(scale)
        pending = np.arange(len(live))
        while len(pending):
            for j in pending:
                while damping[j] <= rules.MOST_DAMPING:
                    if (factor := curves[j].factor(damping[j])) is not None:
                        factors[j] = factor
                        break
                    damping[j] *= 5
            pending = pending[damping[pending] <= rules.MOST_DAMPING]
            if len(pending):
                step[pending] = solve(pending, points.descent[pending])
                moved = points.position[pending] + step[pending]
                tried = advance(points.draw[pending], points.penalty[pending], moved)
                better = tried.value <= points.value[pending] + noise[pending]
                trial.put(pending[better], tried.take(better))
                pending = pending[~better]
                damping[pending] *= 5
        stuck = damping > rules.MOST_DAMPING
        expected = (step * (points.descent + damping[:, None] * step / scale**2)).sum(axis=1)
        gain = (points.value - trial.value + noise) / (expected + noise)
        move = refine(
            stack, points, trial, np.flatnonzero(~stuck), solve, advance, rules.REUSES, tol
        )

        stalled = np.where(trial.value < points.value * (1 - CREEP) - noise, 0, stalled + 1)
        converged, firm = np.zeros((2, len(live)), bool)
        near = np.flatnonzero((move <= max(tol, rules.ROUNDING)) & ~stuck)
        since = stack.distance(trial.take(near), points.take(near), np.inf)
        for j, far in zip(near, since, strict=True):
            firm[j] = curves[j].factor(-max(damping[j], far / 10, rules.FLAT)) is not None
            if firm[j] or damping[j] <= rules.UNDAMPED:
                converged[j], last_move[j] = move[j] <= tol or move[j] >= last_move[j] / 2, move[j]
        damping *= np.select([gain > 0.9, gain > 0.5, gain > 0.2], [0.02, 0.3, 1], 3)

        end.points.put(live, trial)
        end.converged[live], end.firm[live] = converged, firm
        end.steps[live] += 1
        going = ~(converged | stuck) & (stalled < rules.PATIENCE) & (end.steps[live] < limit)
        if going.any():
            going[going] = ~hopeless(trial.take(going))
        live, points, last_move, stalled = (
            live[going],
            trial.take(going),
            last_move[going],
            stalled[going],
        )
        damping = np.maximum(damping[going], rules.LEAST_DAMPING)
        if len(live) and not penalised:
            points = stack.balanced(points.draw, points.penalty, points.position)
    return end


def _solve(factors: list[Floats], scale: Floats, which: Ints, descents: Floats) -> Floats:
    steps: Floats = descents * scale[which]
    for j, step in zip(which, steps, strict=True):
        step[:] = lapack.dpotrs(factors[j], step, lower=True)[0]
    steps *= scale[which]
    return steps


def refine(
    stack: Stack,
    before: Points,
    points: Points,
    live: Ints,
    precondition: Precondition,
    advance: Evaluate,
    most: int,
    tol: float,
    patient: bool = False,
) -> Floats:
    """Follow the step from ``before`` to the ``live`` points with L-BFGS steps, in place.

    Returns the size of each point's last move. A step that fails is the last, unless the search is
    ``patient``; then it only corrects the curvature.
    """
    small = max(tol, rules.ROUNDING)
    move = stack.distance(points, before, small)
    taken, change = [points.position - before.position], [before.descent - points.descent]
    for _ in range(most):
        if not len(live := live[move[live] > tol]):
            break
        now, pairs = (
            points.take(live),
            [(s[live], y[live]) for s, y in zip(taken, change, strict=True)],
        )
        step, weights = now.descent.copy(), []
        for s, y in reversed(pairs):
            curvature = np.einsum("bi,bi->b", s, y)
            s /= np.where(curvature > 0, curvature, np.inf)[:, None]
            weights.append((np.einsum("bi,bi->b", s, step), curvature))
            step -= weights[-1][0][:, None] * y
        step = precondition(live, step)
        for (s, y), (weight, curvature) in zip(pairs, reversed(weights), strict=True):
            step += (weight * curvature - np.einsum("bi,bi->b", y, step))[:, None] * s
        trial = advance(now.draw, now.penalty, now.position + step)
        taken.append(np.zeros_like(points.position))
        change.append(np.zeros_like(points.position))
        taken[-1][live], change[-1][live] = (
            trial.position - now.position,
            now.descent - trial.descent,
        )
        better = trial.value <= now.value + stack.noise[now.draw]
        moved = stack.distance(trial, now, small)
        move[live[better]] = moved[better]
        points.put(live[better], trial if better.all() else trial.take(better))
        live = live if patient else live[better]
    return move
