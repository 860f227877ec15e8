"""The Hessians of a block of draws, as `newton_system` gives them one at a time."""

from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs

from panelcf._types import Floats
from panelcf.solvers.newton import System
from panelcf.solvers.stacked.objective import Points, Stack


def period_blocks(stack: Stack, points: Points) -> tuple[Floats, Floats]:
    """Return each period's (b, k, k, T) own Hessian, and the (b, k, N) counted design behind it."""
    design, (b, k, _) = points.own.copy(), points.own.shape
    design[:, 0] = 1
    counted = design * stack.counts[points.draw, None]
    pairs = (counted[:, :, None] * design[:, None]).reshape(b * k * k, -1)
    blocks = (pairs @ stack.grids.weight).reshape(b, k, k, -1)
    blocks[:, range(1, k), range(1, k)] += points.penalty[:, None, None]
    return blocks, counted


def systems(stack: Stack, points: Points) -> list[System]:
    """Return each draw's Hessian, of which only the upper triangle is set.

    A penalty keeps the curvature far above single precision's rounding, and that is twice as fast.
    It steers the steps, but has no say in where they end.
    """
    grids, t, r, b = stack.grids, stack.t, stack.r, len(points)
    kind: Any = np.float32 if points.penalty.all() else np.float64
    k = r + 1
    (offset, basis, slopes), counts = stack.split(points.position), stack.counts[points.draw]
    size, p = k * t, slopes.shape[1]
    blocks, counted = period_blocks(stack, points)
    on_x = (counted.reshape(b * k, -1) @ grids.weighted[:, : p * t]).reshape(b, k, p, t)
    inner = stack.products[points.draw, :p, :p]
    diagonal = np.hstack(
        [blocks[:, range(k), range(k)].reshape(b, -1), inner[:, range(p), range(p)]]
    )
    scale = 1 / np.sqrt(diagonal + 1e-12 * diagonal.max(axis=1, keepdims=True))
    by_period, by_slope = scale[:, :size].reshape(b, k, t), scale[:, size:]

    hessians = np.zeros((b, size + p, size + p), kind)
    place = np.arange(size).reshape(k, t)
    hessians[:, place[:, None], place] = blocks * by_period[:, :, None] * by_period[:, None]
    hessians[:, :size, size:] = (
        on_x.swapaxes(2, 3).reshape(b, size, p) * scale[:, :size, None] * by_slope[:, None]
    )
    hessians[:, size:, size:] = inner * by_slope[:, :, None] * by_slope[:, None]
    free = _gauge(basis, bool(points.penalty.any())) / scale[:, None, :size]
    gauge = np.zeros((*free.shape[:2], size + p), kind)
    gauge[:, :, :size] = free / (np.linalg.norm(free, axis=2, keepdims=True) + 1e-300)

    roots, syrk = stack.roots(basis, points.penalty), get_blas_funcs("syrk", dtype=kind)
    # The units come last, so that each operation runs along the longest axis.
    weight, values = (
        grids.weight.T.astype(kind),
        grids.values.swapaxes(1, 2).astype(kind, order="C"),
    )
    theta = np.hstack([-slopes, np.ones((b, 1))]).astype(kind)
    basis, offset, scaling, own = (one.astype(kind) for one in (basis, offset, scale, points.own))
    for j, hessian in enumerate(hessians):
        units = np.flatnonzero(counts[j])
        root = (
            roots[:, :, j].take(grids.pattern[units], axis=2) * np.sqrt(counts[j, units])
        ).astype(kind)
        w, v, c = weight.take(units, axis=1), values.take(units, axis=2), own[j].take(units, axis=1)
        pull = (
            (theta[j] @ v.reshape(p + 1, -1)).reshape(t, -1) - basis[j].T @ c - offset[j, :, None]
        )
        pull *= w
        coupling = np.empty((size + p, k, len(units)), kind)
        reach = coupling[:t]
        np.matmul(basis[j].T, root.swapaxes(0, 1).reshape(k, -1), out=reach.reshape(t, -1))
        reach *= w[:, None]
        for a in range(1, k):
            part = np.multiply(reach, c[a], out=coupling[a * t : (a + 1) * t])
            part[:, a:] -= pull[:, None] * root[a:, a]
        if p:
            np.einsum("abn,pbn->pan", root, basis[j] @ (v[:p] * w), out=coupling[size:])
        flat = coupling.reshape(size + p, -1)
        flat *= scaling[j, :, None]
        syrk(-1.0, flat.T, 1.0, hessian.T, trans=1, lower=1, overwrite_c=1)
        syrk(1.0, gauge[j].T, 1.0, hessian.T, lower=1, overwrite_c=1)
    return [
        System(hessian.astype(float), one) for hessian, one in zip(hessians, scale, strict=True)
    ]


def _gauge(basis: Floats, penalised: bool) -> Floats:
    """Return, as (b, m, k * T) rows, the steps that change neither the fit nor the penalty."""
    b, k, t = basis.shape
    if not penalised:
        spans = np.eye(k)[:, None, :, None] * basis[:, None, :, None, :]
        return np.asarray(spans.reshape(b, -1, k * t))
    first, second = (index + 1 for index in np.triu_indices(k - 1, 1))
    turns, gauge = np.arange(len(first)), np.zeros((b, len(first) + 1, k, t))
    gauge[:, turns, first], gauge[:, turns, second] = basis[:, second], -basis[:, first]
    gauge[:, -1, 0] = 1
    return gauge.reshape(b, -1, k * t)
