"""How far a factor model has to reach for an average of imputed values.

With ``J`` the model's Jacobian, ``W`` the weights of the fitted cells, ``P`` the ridge penalty and
``a`` each cell's share of the average, the average's error has the variance
``a'J (J'WJ + P)^+ J'a + a'a`` in units of the noise. Unlike leverage, this counts the error in the
factors too, and so sees treated units whose loadings lie outside those of the controls.
"""

from dataclasses import dataclass

import numpy as np

from panelcf._types import Bools, Floats
from panelcf.solvers.additive import Additive
from panelcf.solvers.problem import Problem
from panelcf.solvers.rows import RowRegressions

#: The largest ratio that counts as pinned down: a standard error four times FEct's.
EXTRAPOLATION_LIMIT = 16.0

_TOLERANCE, _MOST_STEPS = 1e-10, 500
# A weight that keeps a unit on the grid of a regression, but gives it no say.
_MUTE = 1e-9


@dataclass(frozen=True)
class Extrapolation:
    """That variance over FEct's, and each unit's (N,) and period's (T,) part in it."""

    ratio: float
    by_unit: Floats
    by_period: Floats


def within_limit(ratios: Floats, pool: Bools) -> Bools:
    """Mark the models of the pool that keep to the limit, or else those that come nearest."""
    return np.asarray(pool & (ratios <= max(EXTRAPOLATION_LIMIT, ratios[pool].min())))


def extrapolation(
    problem: Problem, loadings: Floats, factors: Floats, penalty: float, shares: Floats
) -> Extrapolation:
    """Measure the average with these (N, T) shares, at (N, r) loadings and (T, r) factors."""
    weight, structure, (n, t) = problem.weight, problem.structure, shares.shape
    additive, noise = problem.regression(), _noise(weight, shares)
    fect = float(np.vdot(shares, additive.fitted(shares))) + noise
    rows = RowRegressions(weight, structure.own(t), factors, penalty)

    # ``response`` is J (J'WJ + P)^+ J'a on the grid.
    if problem.donors is None:
        response = _response(additive, rows, loadings, penalty, np.ones(n), shares, problem)
    else:  # the treated fit their own coefficients, and pass the rest on to the donors' fit
        response = rows.solve(shares).T @ rows.basis.T
        muted = problem.regression(weight * np.where(problem.donors, 1, _MUTE)[:, None])
        rest = shares - weight * response
        passed = _response(muted, rows, loadings, penalty, problem.donors * 1.0, rest, problem)
        response += passed - rows.coefficients(passed).T @ rows.basis.T
    parts = shares * response
    return Extrapolation((float(parts.sum()) + noise) / fect, parts.sum(axis=1), parts.sum(axis=0))


def of_weights(problem: Problem, weights: Floats, shares: Floats) -> Extrapolation:
    """Measure an average that is imputed by these (N, T) weights on the fitted cells."""
    additive, noise = problem.regression(), _noise(problem.weight, shares)
    parts = weights**2 / np.where(problem.weight > 0, problem.weight, 1)
    ratio = (float(parts.sum()) + noise) / (float(np.vdot(shares, additive.fitted(shares))) + noise)
    return Extrapolation(ratio, parts.sum(axis=1), parts.sum(axis=0))


def _noise(weight: Floats, shares: Floats) -> float:
    """Return the variance of the averaged cells, each as precise as its unit's fitted ones."""
    total = weight.sum(axis=1)
    variance = np.divide(
        np.count_nonzero(weight, axis=1), total, np.ones(len(total)), where=total > 0
    )
    return float((shares**2).sum(axis=1) @ variance)


def _response(
    additive: Additive,
    rows: RowRegressions,
    loadings: Floats,
    penalty: float,
    free: Floats,
    target: Floats,
    problem: Problem,
) -> Floats:
    """Solve for the changes in the loadings of the ``free`` units and in the factors.

    The additive part is profiled out. Conjugate gradients need no Hessian, whose size would grow
    with the square of the rank; each unit's and each period's own regression precondition them.
    """
    weight, (n, r) = additive.weight, loadings.shape
    response, factors = additive.fitted(target), rows.basis[:, rows.first_factor :]
    if not r:
        return response
    known = np.ones((n, int(problem.structure.time_effects)))
    columns = RowRegressions(weight.T, known, loadings, penalty)
    root = np.concatenate([rows.root[-r:, -r:] * free, columns.root[-r:, -r:]], axis=2)

    def gather(grid: Floats) -> Floats:
        return np.vstack([grid @ factors, grid.T @ loadings])

    residual = gather(target - weight * response)
    variance, before = abs(float(np.vdot(target, response))), np.inf
    direction: Floats = np.zeros_like(residual)
    for _ in range(_MOST_STEPS):
        half = np.einsum("abn,nb->an", root, residual)
        size = float(np.vdot(half, half))
        if size <= _TOLERANCE * variance or variance * _TOLERANCE > np.vdot(target, target):
            break
        direction = np.einsum("abn,an->nb", root, half) + size / before * direction
        change = direction[:n] @ factors.T + loadings @ direction[n:].T
        change -= additive.fitted(weight * change)
        pull = gather(weight * change) + penalty * direction
        # A direction that the fitted cells cannot see has no curvature, and so no finite step.
        step = size / max(float(np.vdot(direction, pull)), 1e-14 * size)
        response += step * change
        residual -= step * pull
        variance, before = variance + step * size, size
    return response
