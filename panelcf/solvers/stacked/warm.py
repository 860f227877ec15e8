"""Reach each draw's minimum from the main fit, with that fit's Hessian and no other."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve

from panelcf._types import Bools, Floats, Ints
from panelcf.solvers.rows import inverse_root
from panelcf.solvers.shared import Shared
from panelcf.solvers.stacked.curvature import period_blocks, systems
from panelcf.solvers.stacked.objective import Grids, Points, Stack
from panelcf.solvers.stacked.steps import refine

# A draw that needs more steps has left the region in which the main fit's curvature holds.
WARM_STEPS = 20


def position_of(fit: Shared) -> Floats:
    """Lay out a fit's parameters as a `Stack` does."""
    return np.concatenate([fit.offset, fit.factors.T.ravel(), fit.slopes])


@dataclass(frozen=True)
class Warm:
    """The main fit's position, and its inverse Hessian relative to each period's own block."""

    position: Floats
    inverse: Floats

    @classmethod
    def at(cls, grids: Grids, main: Shared) -> "Warm | None":
        """Return the start, if the main fit is an isolated minimum."""
        stack, position = Stack(grids, np.ones((1, len(grids.order))), main.rank), position_of(main)
        if not np.isfinite(position).all():
            return None
        point = stack.balanced(
            np.zeros(1, np.intp), main.penalty / stack.weight_scale, position[None]
        )
        (system,), roots = systems(stack, point), _roots(stack, point)
        if (factor := system.factor(0)) is None:
            return None
        back = (
            np.linalg.inv(_turn(roots, np.eye(len(position)), "bact,bct->bat")).T
            * system.scale[:, None]
        )
        return cls(point.position[0], back.T @ cho_solve((factor, True), back))

    def follow(
        self, stack: Stack, draws: Ints, penalty: Floats, tol: float
    ) -> tuple[Points, Bools]:
        """Take a few quasi-Newton steps; return where they end, and whether they converged."""
        before = stack.at(draws, penalty, np.tile(self.position, (len(draws), 1)))
        roots, every = _roots(stack, before), np.arange(len(draws))

        def precondition(which: Ints, descents: Floats) -> Floats:
            # Most of what sets a draw's Hessian apart is in the units that it has in each period.
            turned = _turn(roots[which], descents, "bact,bct->bat") @ self.inverse
            return _turn(roots[which], turned, "bcat,bct->bat")

        advance = stack.balanced if penalty.any() else stack.at
        points = advance(draws, penalty, before.position + precondition(every, before.descent))
        worse = np.flatnonzero(~(points.value <= before.value))
        overshot = points.take(worse)
        points.put(worse, before.take(worse))
        before.put(worse, overshot)
        move = refine(stack, before, points, every, precondition, advance, WARM_STEPS, tol, True)
        return points, move <= tol


def _roots(stack: Stack, points: Points) -> Floats:
    """Return the (b, k, k, T) inverse Cholesky factors of each period's block of the Hessian."""
    blocks = period_blocks(stack, points)[0].transpose(1, 2, 0, 3)
    k, _, b, t = blocks.shape
    flat = blocks.reshape(k, k, -1).copy()
    roots = inverse_root(flat, 1e-10 * flat[range(k), range(k)] + 1e-75)
    return np.asarray(roots.reshape(k, k, b, t).transpose(2, 0, 1, 3).copy())


def _turn(roots: Floats, rows: Floats, how: str) -> Floats:
    """Apply each period's matrix to its parameters in (b, size) rows; the slopes stay."""
    k, t = roots.shape[2:]
    turned = np.einsum(how, roots, rows[:, : k * t].reshape(len(rows), k, t))
    return np.hstack([turned.reshape(len(rows), -1), rows[:, k * t :]])
