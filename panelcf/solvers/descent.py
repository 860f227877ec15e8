"""Minimise a factor model's objective by damped Newton steps.

A Hessian costs as much as many evaluations of the objective, so each one also serves a few
quasi-Newton steps, which correct it by the gradients that they meet.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas

from panelcf._types import Floats
from panelcf.solvers.newton import Point, System, newton_system

FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-2, 1e-12, 1e12
# A step is only evidence of convergence when damping did not hold it back.
UNDAMPED = 1e-7
ROUNDING = 1e-5
FLAT = 1e-9
REUSES = 6
PATIENCE = 15


def descend(point: Point, tol: float) -> Iterator[tuple[Point, bool, bool]]:
    """Yield a better point for each Hessian; stop if none is found.

    With it come whether it has converged, and whether the minimum is known to be isolated.
    """
    damping, last_move, stalled = FIRST_DAMPING, np.inf, 0
    point = point.balanced()
    while stalled < PATIENCE:
        system, anchor = newton_system(point), point
        descent = point.descent() * system.scale
        while True:
            if (factor := system.factor(damping)) is not None:
                step = _solve(factor, descent)
                trial = _advance(point, step, system)
                if trial.value <= point.value + _noise(point):
                    break
            damping *= 5
            if damping > MOST_DAMPING:
                return
        expected = step @ (descent + damping * step)
        gain = (point.value - trial.value + _noise(point)) / (expected + _noise(point))
        point, move = _reuse(point, trial, descent, system, factor, tol)

        stalled = 0 if point.value < anchor.value - _noise(anchor) else stalled + 1
        converged = firm = False
        if move <= max(tol, ROUNDING):
            # The curvature must exceed the damping, and what the steps since can have changed.
            margin = max(damping, point.distance(anchor) / 10, FLAT)
            firm = system.factor(-margin) is not None
            if firm or damping <= UNDAMPED:
                # Newton steps shrink fast, so tiny ones that stop shrinking are rounding error.
                converged, last_move = move <= tol or move >= last_move / 2, move
        damping *= 0.02 if gain > 0.9 else 0.3 if gain > 0.5 else 1 if gain > 0.2 else 3
        damping = max(damping, LEAST_DAMPING)
        if not (converged or point.grid.penalised):
            point = point.balanced()
        yield point, converged, firm


def _reuse(
    before: Point, point: Point, descent: Floats, system: System, factor: Floats, tol: float
) -> tuple[Point, float]:
    """Follow a Newton step with L-BFGS steps; return the point and the size of the last move."""
    pairs: list[tuple[Floats, Floats, float]] = []
    move = point.distance(before)
    for _ in range(REUSES):
        if move <= tol:
            break
        earlier, descent = descent, point.descent() * system.scale
        taken: Floats = (point.position() - before.position()) / system.scale
        change: Floats = earlier - descent
        if (curvature := float(taken @ change)) > 0:
            pairs.append((taken, change, curvature))
        step: Floats = descent.copy()
        weights = []
        for taken, change, curvature in reversed(pairs):
            weights.append(taken @ step / curvature)
            step -= weights[-1] * change
        step = _solve(factor, step)
        for taken, change, curvature in pairs:
            step += (weights.pop() - change @ step / curvature) * taken
        trial = _advance(point, step, system)
        if not trial.value <= point.value + _noise(point):
            break
        before, point, move = point, trial, trial.distance(point)
    return point, move


def _advance(point: Point, step: Floats, system: System) -> Point:
    trial = point.moved(step * system.scale)
    return trial.balanced() if point.grid.penalised else trial


def _solve(factor: Floats, rhs: Floats) -> Floats:
    # For one vector, two triangular solves are up to twice as fast as LAPACK's routine.
    half = blas.dtrsv(factor, rhs, lower=True)
    solution: Floats = blas.dtrsv(factor, half, lower=True, trans=True, overwrite_x=True)
    return solution


def _noise(point: Point) -> float:
    """Return the value's rounding error, which near the optimum exceeds the true gain."""
    return 1e-13 * point.value + 1e-20


def flat_direction(point: Point) -> Floats | None:
    """Return a generic step along which the objective is flat, if there is one."""
    system = newton_system(point)
    if system.factor(-FLAT) is not None:
        return None
    curvatures, directions = np.linalg.eigh(system.hessian, "U")
    flat = directions[:, np.abs(curvatures) <= FLAT]
    if not flat.size:
        return None
    direction: Floats = flat @ np.sqrt(np.pi + np.arange(flat.shape[1])) * system.scale
    return direction / float(np.abs(direction).max())
