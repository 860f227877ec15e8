"""Least squares over the simplex, as for synthetic control weights."""

import numpy as np
from scipy.optimize import nnls

from panelcf._utils.arrays import Floats
from panelcf._utils.memory import require

# Beyond this many columns for each row, the dual problem is the smaller one.
_DUAL_COLUMNS_PER_ROW = 3
_MOST_STEPS, _TOLERANCE = 60, 1e-11
# Relative to the largest gap: differences this small are rounding error.
_ROUNDING = 1e-10
# A penalty this small finds which of the least-norm weights are positive.
_TIE_BREAK = 1e-9


def simplex_weights(gaps: Floats, ridge: float, copies: Floats) -> Floats:
    """Return the ``w >= 0``, summing to one, that minimise ``|gaps w|^2 + ridge sum w^2 / copies``.

    ``gaps`` is (m, k), and ``copies`` counts each column in a resample. Copies of a column would
    share its weight equally, hence the division.
    """
    m, k = gaps.shape
    if k > _DUAL_COLUMNS_PER_ROW * m and (weights := _solve_dual(gaps, copies / ridge)) is not None:
        return weights
    require(
        24 * k * (k + min(m, k)),
        f"Weighting {k:,} controls that vary so little relative to the treated",
        'Look for extreme outcomes, or use method="fe".',
    )
    rows = gaps if m <= k else np.linalg.qr(gaps, "r")
    return nearest_weights(np.vstack([rows, np.diag((ridge / copies) ** 0.5)]))


def nearest_weights(gaps: Floats) -> Floats:
    """Return some ``w >= 0``, summing to one, that minimise ``|gaps w|^2`` for (m, k) gaps."""
    m, k = gaps.shape
    # With one more row that asks for a sum of one, non-negative least squares gives a multiple of
    # the answer, because the rest of the objective is homogeneous.
    system, rhs = np.ones((m + 1, k)), np.zeros(m + 1)
    system[:m], rhs[m] = gaps * (k**0.5 / (np.linalg.norm(gaps) or 1)), 1
    unscaled: Floats = nnls(system, rhs, maxiter=50 * k)[0]
    return unscaled / float(unscaled.sum())


def least_norm_weights(gaps: Floats, copies: Floats) -> tuple[Floats, bool]:
    """Return the `nearest_weights` with the least ``sum w^2 / copies``, and if they are unique.

    All the minimisers have the same ``gaps w``, and use only the columns on which the gradient is
    lowest. They differ only if those columns are affinely dependent.
    """
    gaps = gaps / (np.abs(gaps).max() or 1)
    weights = nearest_weights(gaps)
    nearest = gaps @ weights
    gradient = nearest @ (gaps - nearest[:, None])
    tied = (weights > 0) | (gradient <= _ROUNDING * (np.linalg.norm(nearest) + 1e-3))
    if tied.sum() == np.count_nonzero(weights):
        return weights, True
    _, sizes, directions = np.linalg.svd(gaps[:, tied] - nearest[:, None], full_matrices=False)
    constraints = directions[sizes > _ROUNDING]
    if len(constraints) + 1 >= tied.sum():
        return weights, True
    least = np.zeros_like(weights)
    least[tied] = _least_norm_zero(constraints, copies[tied])
    return least, bool(np.abs(least - weights).max() < 1e-7)


def _least_norm_zero(rows: Floats, copies: Floats) -> Floats:
    """Return the weights of least norm for which ``rows w = 0``; the rows are orthonormal."""
    if not len(rows):
        return copies / float(copies.sum())
    weights = simplex_weights(rows, _TIE_BREAK, copies)
    # Given which weights are positive the problem is linear, and solving it undoes the penalty.
    positive = weights > 0
    root = np.sqrt(copies[positive])
    system = np.vstack([rows[:, positive], np.ones(len(root))]) * root
    exact = root * np.linalg.lstsq(system, 1.0 * (np.arange(len(system)) == len(rows)), None)[0]
    if exact.min() > -_ROUNDING:
        weights[positive] = np.where(exact > _ROUNDING, exact, 0)
    return weights / float(weights.sum())


def _solve_dual(gaps: Floats, inverse_ridge: Floats) -> Floats | None:
    """Solve for ``v = gaps w`` by Newton's method, in time linear in k; None if it stalls.

    Given ``v`` the weights are a projection onto the simplex. The dual is quadratic for each active
    set of positive weights, so a full step that keeps the set lands on the solution.
    """

    def evaluate(v: Floats) -> tuple[Floats, float]:
        scores = v @ gaps
        order = scores.argsort()
        scores -= scores[order[0]]
        threshold = (
            (1 + np.cumsum((inverse_ridge * scores)[order])) / np.cumsum(inverse_ridge[order])
        ).min()
        w = inverse_ridge * np.maximum(threshold - scores, 0)
        return w, float(v @ v - 2 * v @ (gaps @ w) - w @ (w / inverse_ridge))

    v: Floats = np.zeros(len(gaps))
    (w, value), scale = evaluate(v), np.abs(gaps).max()
    for _ in range(_MOST_STEPS):
        gradient, active = v - gaps @ w, w > 0
        if np.abs(gradient).max() <= _TOLERANCE * scale:
            return w / float(w.sum())
        centred = gaps[:, active] - np.average(gaps[:, active], 1, inverse_ridge[active])[:, None]
        step = np.linalg.solve(
            np.eye(len(v)) + (centred * inverse_ridge[active]) @ centred.T, gradient
        )
        for step_length in 0.5 ** np.arange(40):
            w, new_value = evaluate(v - step_length * step)
            if new_value <= value - 1e-4 * step_length * (gradient @ step) + 1e-13 * abs(value):
                break
        v, value = v - step_length * step, new_value
    return None
