"""Sup-t bands and max-t p-values, both from the largest of G correlated normals."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from panelcf._utils.arrays import Floats
from panelcf._utils.parallel import single_threaded_blas, task_rng

_STREAM = 3
#: Up to this many estimates take `_DRAWS` plain draws; more take fewer, by importance sampling.
_FEW = 500
_DRAWS, _BLOCK = 100_000, 5000
# Importance sampling goes on, a round at a time, until this relative standard error.
_ERROR, _ROUND, _FEWEST_ROUNDS, _MOST_ROUNDS = 0.002, 1000, 3, 30
# This share of its draws is plain, which bounds the weights.
_PLAIN = 0.1
_PROBES, _HELD = 256, 2**21

_Singles = NDArray[np.float32]


def critical_value(root: Floats, alpha: float, seed: int, draws: int | None = None) -> float:
    """Return what ``max |z|`` exceeds with chance ``alpha``, given correlation ``root'root``."""
    rng, (rows, size) = task_rng(seed, _STREAM), root.shape
    with single_threaded_blas():
        if size <= _FEW or draws:
            return float(np.quantile(_largest(_triangle(root), rng, draws or _DRAWS), 1 - alpha))
        # Either way, the order of the clusters does not affect the draws.
        if rows > 2 * size:
            factor = _triangle(root).astype(np.float32)
        else:
            factor = root.astype(np.float32)[np.einsum("ij,ij->i", root, root).argsort()]
        return _by_importance(factor, alpha, rng)


def adjusted_pvalues(root: Floats, pvalues: Floats, seed: int) -> Floats:
    """Adjust two-sided p-values for their number, given the estimates' covariance ``root'root``.

    It is the single-step max-t adjustment (Westfall and Young, 1993). Each t statistic is first
    turned into the normal one that has its p-value.
    """
    with single_threaded_blas():
        factor = _triangle(root / np.linalg.norm(root, axis=0))
        largest = _largest(factor, task_rng(seed, _STREAM), _DRAWS)
    beyond = (largest >= -ndtri(pvalues / 2)[:, None]).mean(axis=1)
    # Where the draws are too few to tell, Bonferroni's bound stands.
    bound = np.minimum(len(pvalues) * pvalues, 1)
    return np.where(beyond * _DRAWS < 100, bound, np.clip(beyond, pvalues, bound))


def _triangle(root: Floats) -> Floats:
    factor = np.asarray(np.linalg.qr(root, mode="r"))
    factor *= np.where(factor.diagonal() < 0, -1, 1)[:, None]
    return factor


def _largest(factor: Floats, rng: np.random.Generator, draws: int) -> Floats:
    largest = [
        np.abs(rng.normal(size=(min(_BLOCK, draws - done), len(factor))) @ factor).max(axis=1)
        for done in range(0, draws, _BLOCK)
    ]
    return np.concatenate(largest)


def _by_importance(factor: _Singles, alpha: float, rng: np.random.Generator) -> float:
    """Centre each round of draws on the critical value so far, starting from Bonferroni's."""
    size = factor.shape[1]
    chances, critical = _mixture_weights(factor, rng), float(-ndtri(alpha / 2 / size))
    critical = _quantile(_shifted(factor, chances, critical, rng), alpha)
    draws = np.empty((2, 0))
    for rounds in range(1, _MOST_ROUNDS + 1):
        draws = np.hstack([draws, _shifted(factor, chances, critical, rng)])
        critical, (largest, weight) = _quantile(draws, alpha), draws
        error = np.std(weight * (largest > critical) / alpha) / np.sqrt(len(weight))
        # A normal tail falls by about c^2 percent for each percent that c rises.
        if rounds >= _FEWEST_ROUNDS and error < _ERROR * critical**2:
            break
    return critical


def _mixture_weights(factor: _Singles, rng: np.random.Generator) -> Floats:
    """Return how often to shift each estimate: seldom if many others move closely with it."""
    size = factor.shape[1]
    probes = rng.permutation(size)[:_PROBES]
    correlation = factor[:, probes].T @ factor
    correlation[np.arange(len(probes)), probes] = 0
    neighbours = 1 + size * np.mean(correlation.astype(float) ** 8, axis=0)
    chances: Floats = 1 / neighbours / (1 / neighbours).sum()
    return chances


def _shifted(factor: _Singles, chances: Floats, shift: float, rng: np.random.Generator) -> Floats:
    """Return ``max |z|`` and the weight of a round of draws, as two rows.

    A draw that is not plain moves the mean of one estimate, and of the others as they correlate
    with it, by ``s`` either way. Against the true density, such draws have the density
    ``sum_j chances_j cosh(s z_j) exp(-s^2 / 2)``. As ``|z|`` is symmetric, one way will do.
    """
    (rank, size), parts = factor.shape, []
    step, mix = max(_HELD // size, 32), chances.astype(np.float32)
    for start in range(0, _ROUND, step):
        count = min(step, _ROUND - start)
        normal = rng.standard_normal((count, rank), dtype=np.float32)
        moved = rng.random(count) >= _PLAIN
        normal[moved] += shift * factor[:, rng.choice(size, moved.sum(), p=chances)].T
        z = normal @ factor
        largest = np.abs(z).max(axis=1)
        z *= shift
        # Taking s^2 from the exponents keeps them within single precision.
        cosh = (np.exp(z - shift**2) @ mix + np.exp(-(shift**2) - z) @ mix).astype(float) / 2
        parts.append([largest, 1 / (_PLAIN + (1 - _PLAIN) * cosh * np.exp(shift**2 / 2))])
    return np.hstack(parts)


def _quantile(draws: Floats, alpha: float) -> float:
    largest, weight = draws[:, draws[0].argsort()[::-1]]
    return float(np.interp(alpha, (np.cumsum(weight) - weight / 2) / len(weight), largest))
