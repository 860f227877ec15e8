"""A low-rank matrix under a nuclear-norm penalty, beside an additive part."""

from dataclasses import dataclass

import numpy as np

from panelcf._types import Floats
from panelcf.solvers.acceleration import Acceleration
from panelcf.solvers.additive import Additive
from panelcf.solvers.estimator import Stopping
from panelcf.solvers.spectrum import Shrunk

SHORTCUTS, LEAST_TOL = 3, 1e-14


@dataclass(frozen=True)
class Completion:
    """The (N, T) matrix, and the (T, r) factors of its scaled form."""

    low_rank: Floats
    factors: Floats
    converged: bool
    iterations: int


def complete(
    y: Floats,
    weight: Floats,
    copies: Floats,
    additive: Additive,
    threshold: float,
    stopping: Stopping,
    start: Floats | None,
) -> Completion:
    """Minimise ``sum c w (y - additive part - L)^2 / 2 + threshold * |sqrt(c) L|_*``.

    ``c`` is a number of copies for each row times one for each column, whole or not: copies enter
    as one line scaled by the root of their number, which leaves the singular values the same.
    ``additive`` has the weights ``c w``.

    The problem is convex. The additive part is profiled out, and ``L`` takes accelerated proximal
    steps.
    """
    root, step = np.sqrt(copies), 1 / weight.max()
    pull, cut, tol = step * weight * root, step * threshold, max(stopping.tol * step, LEAST_TOL)
    unscale = 1 / root
    magnify = np.maximum(unscale, 1) if root.min() < 1 else None

    def descend(point: Floats) -> Floats:
        z = point * unscale
        np.subtract(y, z, out=z)
        z -= additive.explain(z)
        z *= pull
        z += point
        return z

    point: Floats = np.zeros_like(y) if start is None else root * start
    current: Floats
    accelerate, shortcuts, size, before = Acceleration(point.size), 0, np.inf, np.inf
    for iterations in range(1, stopping.max_iter + 1):
        # Between decompositions, a few steps reuse the last. Only an exact step can be final.
        finishing = size * size <= tol * before or iterations == stopping.max_iter
        if exact := finishing or not (shortcuts and accelerate.on_course):
            shrunk = Shrunk(descend(point), cut)
            current, shortcuts = shrunk.left @ shrunk.right.T, min(iterations - 1, SHORTCUTS)
        else:
            current, shortcuts = shrunk.nearby(descend(point)), shortcuts - 1
        move = current - point
        before, size = size, float(np.abs(move if magnify is None else move * magnify).max())
        if converged := exact and size <= tol:
            break
        point = accelerate(current, move)
    return Completion(current * unscale, shrunk.right, converged, iterations)
