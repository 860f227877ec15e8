"""The steps of `stacked.steps` and `stacked.warm`, for one draw."""

from typing import NamedTuple

import numpy as np

from panelcf._types import Floats
from panelcf.solvers import descent as rules
from panelcf.solvers.ife import RUNAWAY
from panelcf.solvers.stacked.compiled.hessian import period_roots, system
from panelcf.solvers.stacked.compiled.jit import inlined, kernel
from panelcf.solvers.stacked.compiled.kernels import (
    add,
    cholesky,
    dot,
    inner,
    solve,
    times,
)
from panelcf.solvers.stacked.compiled.reduction import Draw
from panelcf.solvers.stacked.compiled.surface import Spot, evaluate, gap, leverage
from panelcf.solvers.stacked.searches import MOST_STEPS
from panelcf.solvers.stacked.steps import CREEP
from panelcf.solvers.stacked.warm import WARM_STEPS

#: A search's entry in each field of `Ends`.
End = tuple[Floats, float, bool, bool, int, float]


class Task(NamedTuple):
    """What to minimise and how far, with the draw's `Stack.noise` and its fitted cells."""

    draw: Draw
    penalty: float
    tol: float
    noise: float
    cells: float


class Metric(NamedTuple):
    """Turns descents into steps: by a Cholesky factor and its scale, or else as `Warm` does."""

    matrix: Floats
    scale: Floats
    roots: Floats


@kernel
def _step(metric: Metric, descent: Floats) -> Floats:
    matrix, scale, roots = metric
    step = descent.reshape(1, len(descent))
    if len(scale):
        row = scale.reshape(step.shape)
        return times(solve(matrix, times(step, row).ravel()).reshape(step.shape), row).ravel()
    (k, _, t), step = roots.shape, step.copy()
    for back in range(2):
        blocks = step[0, : k * t].copy()
        step[0, : k * t] = 0
        for a in range(k):
            for b in range(a + 1):
                to, source = (b * t, a * t) if back else (a * t, b * t)
                for s in range(t):
                    step[0, to + s] += roots[a, b, s] * blocks[source + s]
        step = step if back else inner(step, matrix)
    return step.ravel()


@kernel
def _move(task: Task, one: Spot, other: Spot, above: float) -> float:
    """Return `Stack.distance`."""
    change = abs(one.value - other.value)
    guess: float = 4 * np.sqrt(change / task.cells)
    near = guess <= above or change <= task.noise
    return gap(task.draw, task.penalty, one, other) if near else guess


@inlined
def _refine(
    task: Task, before: Spot, at: Spot, metric: Metric, most: int, patient: bool
) -> tuple[Spot, float]:
    """Take the L-BFGS steps of `steps.refine`; return the point and the size of its last move."""
    small, ends = max(task.tol, rules.ROUNDING), (before, at)
    move, size = _move(task, at, before, small), len(at.position)
    taken, change = np.zeros((most, size)), np.zeros((most, size))
    inverse, weights = np.zeros(most), np.zeros(most)
    for last in range(most):
        if not move > task.tol:
            break
        for i in range(size):
            taken[last, i] = ends[1].position[i] - ends[0].position[i]
            change[last, i] = ends[0].descent[i] - ends[1].descent[i]
        curvature, step = dot(taken[last], change[last]), at.descent.copy()
        inverse[last] = 1 / curvature if curvature > 0 else 0
        for j in range(last, -1, -1):
            weights[j] = dot(taken[j], step) * inverse[j]
            add(step, -weights[j], change[j])
        step = _step(metric, step)
        for j in range(last + 1):
            add(step, weights[j] - dot(change[j], step) * inverse[j], taken[j])
        trial = evaluate(task.draw, task.penalty, add(step, 1.0, at.position), task.penalty > 0)
        ends = at, trial
        if trial.value <= at.value + task.noise:
            at, move = trial, _move(task, trial, at, small)
        elif not patient:
            break
    return at, move


@inlined
def _afresh(task: Task, position: Floats) -> End:
    """Minimise as `steps.minimise` does."""
    draw, penalty, tol, noise, _ = task
    damping, last_move, stalled, steps = rules.FIRST_DAMPING, np.inf, 0, 0
    # A literal would have Numba compile the function once more.
    at = evaluate(draw, penalty, position, np.bool_(True))
    while True:
        (hessian, scale), steps = system(draw.rows, penalty, at), steps + 1
        while True:
            factor, definite = cholesky(hessian, damping)
            if definite:
                metric = Metric(factor, scale, np.empty((0, 0, 0)))
                step = _step(metric, at.descent)
                trial = evaluate(draw, penalty, add(step.copy(), 1.0, at.position), penalty > 0)
                if trial.value <= at.value + noise:
                    break
            damping *= 5
            if damping > rules.MOST_DAMPING:
                return at.position, at.value, False, False, steps, leverage(draw, at)
        expected = 0.0
        for i in range(len(step)):
            expected += step[i] * (at.descent[i] + damping * step[i] / scale[i] ** 2)
        gain = (at.value - trial.value + noise) / (expected + noise)
        trial, move = _refine(task, at, trial, metric, rules.REUSES, False)

        stalled = 0 if trial.value < at.value * (1 - CREEP) - noise else stalled + 1
        converged = firm = False
        if move <= max(tol, rules.ROUNDING):
            margin = max(damping, _move(task, trial, at, np.inf) / 10, rules.FLAT)
            firm = cholesky(hessian, -margin)[1]
            if firm or damping <= rules.UNDAMPED:
                converged, last_move = move <= tol or move >= last_move / 2, move
        damping *= 0.02 if gain > 0.9 else 0.3 if gain > 0.5 else 1 if gain > 0.2 else 3
        damping, reach = max(damping, rules.LEAST_DAMPING), leverage(draw, trial)
        if converged or stalled >= rules.PATIENCE or steps >= MOST_STEPS or reach > RUNAWAY:
            return trial.position, trial.value, converged, firm, steps, reach
        at = trial if penalty > 0 else evaluate(draw, penalty, trial.position, np.bool_(True))


@inlined
def _follow(task: Task, position: Floats, inverse: Floats) -> End:
    """Minimise as `Warm.follow` does."""
    draw, penalty = task.draw, task.penalty
    before = evaluate(draw, penalty, position, np.bool_(False))
    metric = Metric(inverse, np.empty(0), period_roots(draw.rows, penalty, before))
    at = evaluate(draw, penalty, add(_step(metric, before.descent), 1.0, position), penalty > 0)
    if not at.value <= before.value:
        before, at = at, before
    at, move = _refine(task, before, at, metric, WARM_STEPS, True)
    return at.position, at.value, move <= task.tol, move <= task.tol, 1, leverage(draw, at)


def search(task: Task, position: Floats, inverse: Floats) -> End:
    """Minimise from this position: by `Warm.inverse`, or if that is empty by Newton's method."""
    return _follow(task, position, inverse) if len(inverse) else _afresh(task, position)
