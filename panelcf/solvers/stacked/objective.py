"""The objective of `newton` for b resamples, as matrix products with grids that they all share.

A draw's parameters are laid out as ``(offset, f_1, ..., f_r, slopes)``. Its units' own coefficients
``c_i = (a_i, l_i)`` on ``g_t = (1, f_t)`` are profiled out, so k is ``r + 1``.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelcf._types import Bools, Floats, Ints
from panelcf.solvers.problem import Problem
from panelcf.solvers.rows import FLOOR, JITTER, inverse_root


class Grids:
    """What the draws share, with the units in a given order.

    Attributes
    ----------
    values : (p + 1, N, T)
        The covariates, and then the outcome.
    weighted : (N, (p + 2) * T)
        Those side by side and times the weights, and then the weights.
    pattern : (N,)
        Units that fit and impute the same cells with the same weights share one of P patterns.
    patterns, imputed : (P, T)
    """

    def __init__(self, problem: Problem, order: Ints) -> None:
        self.order, self.weight = order, problem.weight[order]
        self.values = np.concatenate([problem.x[:, order], problem.y[None, order]])
        self.weighted = np.hstack([*(self.values * self.weight), self.weight])
        self.observed = (self.weight > 0) | problem.imputed[order]
        rows = np.hstack([self.weight, problem.imputed[order]])
        distinct, pattern = np.unique(rows, axis=0, return_inverse=True)
        self.pattern: Ints = pattern.ravel()
        self.patterns, self.imputed = np.hsplit(distinct, 2)
        self.products = np.einsum("ant,bnt,nt->nab", self.values, self.values, self.weight)
        self.reach = np.abs(self.values[:-1]).max(axis=(1, 2), initial=0)
        self.says = np.ones(len(order)) if problem.donors is None else problem.donors[order] * 1.0

    def by_pattern(self, copies: Floats) -> Floats:
        """Sum (B, N) copies of the units by pattern."""
        return np.array([np.bincount(self.pattern, one, len(self.patterns)) for one in copies])


@dataclass
class Points:
    """Parameters of some draws of a `Stack`, with the objective and its negative half gradient.

    Attributes
    ----------
    draw, penalty, value : (b,)
    position, descent : (b, size)
    own : (b, k, N)
    """

    draw: Ints
    penalty: Floats
    position: Floats
    own: Floats
    value: Floats
    descent: Floats

    def __len__(self) -> int:
        return len(self.draw)

    def take(self, which: Ints | Bools) -> "Points":
        """Return a copy of some of them."""
        return Points(*(values[which] for values in vars(self).values()))

    def put(self, which: Ints | Bools, others: "Points") -> None:
        """Overwrite some of them."""
        for name, values in vars(self).items():
            values[which] = getattr(others, name)


class Stack:
    """B draws of a model with ``r`` factors, given as (B, N) copies of the problem's units.

    Attributes
    ----------
    counts : (B, N)
        The copies that have a say in the shared part.
    margins : (B, p + 2, T)
        Their sums of ``grids.weighted``.
    products : (B, p + 1, p + 1)
    weight_scale : (B,)
        As in `Resample`. It divides a draw's penalty here, in place of multiplying its weights.
    """

    def __init__(self, grids: Grids, copies: Floats, r: int) -> None:
        self.grids, self.r, self.copies = grids, r, copies[:, grids.order]
        self.counts, self.t = self.copies * grids.says, grids.weight.shape[1]
        self.margins = (self.counts @ grids.weighted).reshape(len(copies), -1, self.t)
        self.products = np.tensordot(self.counts, grids.products, 1)
        self.n_fitted = self.counts @ np.count_nonzero(grids.weight, axis=1)
        self.weight_scale = self.n_fitted / np.maximum(self.margins[:, -1].sum(axis=1), FLOOR)
        #: The rounding error of each draw's value.
        self.noise = 1e-12 * self.products[:, -1, -1] + 1e-20

    def split(self, position: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the (b, T) offsets, the (b, k, T) basis and the (b, p) slopes."""
        size = (self.r + 1) * self.t
        basis = position[:, :size].reshape(len(position), self.r + 1, self.t).copy()
        basis[:, 0] = 1
        return position[:, : self.t], basis, position[:, size:]

    def roots(self, basis: Floats, penalty: Floats) -> Floats:
        """Return `RowRegressions.root` for each draw and pattern, as (k, k, b, P)."""
        (b, k, t), patterns = basis.shape, self.grids.patterns
        turned = basis.swapaxes(0, 1)
        gram = ((turned[:, None] * turned).reshape(-1, t) @ patterns.T).reshape(k, k, b, -1)
        floor = np.multiply.outer((turned**2).sum(axis=2), JITTER * patterns.mean(axis=1)) + FLOOR
        floor[1:] += penalty[:, None]
        return inverse_root(gram, floor)

    def _own(self, position: Floats, penalty: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the basis, the multipliers of ``weighted``, and the units' moments and fits."""
        (offset, basis, slopes), grids = self.split(position), self.grids
        b, k, t = basis.shape
        mix = np.empty((b, slopes.shape[1] + 2, t))
        mix[:, :-2], mix[:, -2], mix[:, -1] = -slopes[:, :, None], 1, -offset
        moments = (
            (basis[:, :, None] * mix[:, None]).reshape(b * k, -1) @ grids.weighted.T
        ).reshape(b, k, -1)
        root, own = self.roots(basis, penalty), np.zeros_like(moments)
        for i in range(k):
            for j in range(i + 1):
                inverse = (root[i:, i] * root[i:, j]).sum(axis=0).take(grids.pattern, axis=1)
                own[:, i] += inverse * moments[:, j]
                if i != j:
                    inverse *= moments[:, i]
                    own[:, j] += inverse
        return basis, mix, moments, own

    def at(self, draw: Ints, penalty: Floats, position: Floats) -> Points:
        """Evaluate these draws at these parameters."""
        (basis, mix, moments, own), grids = self._own(position, penalty), self.grids
        (b, k, t), margins, theta = basis.shape, self.margins[draw], mix[:, :-1, 0]
        counted, factors = own * self.counts[draw, None], basis[:, 1:]
        sums = (counted.reshape(b * k, -1) @ grids.weighted).reshape(b, k, -1, t)
        # Each column of ``weighted`` against the residual, in each period.
        fitted = np.einsum("bkjt,bkt->bjt", sums, basis)
        by_period = np.einsum("bjt,bjt->bt", margins, mix)
        by_variable = np.einsum("bij,bj->bi", self.products[draw], theta)
        by_variable += np.einsum("bjt,bt->bj", margins[:, :-1], mix[:, -1])
        value = np.einsum("bj,bj->b", theta, by_variable) + np.einsum(
            "bt,bt->b", mix[:, -1], by_period
        )
        value += penalty * np.einsum("brt,brt->b", factors, factors)
        value -= np.einsum("bkn,bkn->b", counted, moments)

        on_factors = np.einsum("brjt,bjt->brt", sums[:, 1:], mix) - penalty[:, None, None] * factors
        for i in range(1, k):
            for j in range(i + 1):
                pair = (counted[:, i] * own[:, j]) @ grids.weight
                on_factors[:, i - 1] -= pair * basis[:, j]
                if 0 < j < i:
                    on_factors[:, j - 1] -= pair * basis[:, i]
        on_slopes = by_variable[:, :-1] - fitted[:, :-2].sum(axis=2)
        descent = np.hstack([by_period - fitted[:, -1], on_factors.reshape(b, -1), on_slopes])
        return Points(draw, penalty, position, own, value, descent)

    def residuals(self, penalty: Floats, position: Floats) -> Iterator[Floats]:
        """Yield each draw's (N, T) residuals, with the units in the problem's order."""
        (basis, mix, _, own), grids = self._own(position, penalty), self.grids
        back = np.argsort(grids.order)
        values, own = grids.values[:, back].reshape(len(grids.values), -1), own[:, :, back]
        own = np.hstack([own, np.ones_like(own[:, :1])])
        for theta, rows, columns in zip(
            mix[:, :-1, 0], own, np.hstack([basis, -mix[:, -1:]]), strict=True
        ):
            yield (theta @ values).reshape(-1, self.t) - rows.T @ columns

    def balanced(self, draw: Ints, penalty: Floats, position: Floats) -> Points:
        """Evaluate the same fits with means and scales split as `Point.balanced` splits them."""
        (basis, _, _, own), counts = self._own(position, penalty), self.counts[draw, None]
        counts = counts if penalty.any() else 1.0 * (counts > 0)
        factors = basis[:, 1:] - basis[:, 1:].mean(axis=2, keepdims=True)
        mean = own[:, 1:] @ counts.swapaxes(1, 2) / counts.sum(axis=2, keepdims=True)
        loadings = own[:, 1:] - mean
        offset = position[:, : self.t] + (factors * mean).sum(axis=1)
        root, turn = _power(factors @ factors.swapaxes(1, 2), 0.5, -0.5)
        spread = root @ ((loadings * counts) @ loadings.swapaxes(1, 2)) @ root
        if penalty.any():  # the symmetric root turns the factors least
            turn = _power(turn @ _power(spread, 0.5)[0] @ turn, 0.5)[0]
        else:
            turn = np.linalg.eigh(np.nan_to_num(spread))[1].swapaxes(1, 2) @ turn
        parts = offset, (turn @ factors).reshape(len(draw), -1), self.split(position)[2]
        return self.at(draw, penalty, np.hstack(parts))

    def distance(self, one: Points, other: Points, above: float) -> Floats:
        """Return the largest difference between two predictions; only a guess if ``above`` this."""
        # The values differ by about the sum of the squared differences.
        move: Floats = 4 * np.sqrt(np.abs(one.value - other.value) / self.n_fitted[one.draw])
        rounding = np.abs(one.value - other.value) <= self.noise[one.draw]
        if not len(near := np.flatnonzero((move <= above) | rounding)):
            return move
        (offset, basis, slopes), earlier = (self.split(p.position[near]) for p in (one, other))
        columns = np.hstack([basis, -earlier[1], (offset - earlier[0])[:, None]])
        rows = np.hstack([one.own[near], other.own[near], np.ones_like(one.own[near, :1])])
        rows *= self.counts[one.draw[near], None] > 0
        for at, left, right in zip(near, rows, columns, strict=True):
            change = left.T @ right
            change *= self.grids.observed
            move[at] = max(change.max(), -change.min())
        move[near] += np.abs(slopes - earlier[2]) @ self.grids.reach
        return move

    @cached_property
    def _by_pattern(self) -> Floats:
        return self.grids.by_pattern(self.copies)

    @cached_property
    def short(self) -> Bools:
        """Whether a draw imputes for a unit or a period with fewer cells than coefficients."""
        grids, drawn = self.grids, self._by_pattern > 0
        units = (np.count_nonzero(grids.patterns, axis=1) <= self.r) & grids.imputed.any(axis=1)
        periods = (self.counts > 0) * 1.0 @ (grids.weight > 0) <= self.r
        return np.asarray(
            (drawn & units).any(axis=1) | (periods & (drawn @ grids.imputed > 0)).any(axis=1)
        )

    def leverage(self, points: Points) -> tuple[Floats, Floats]:
        """Return the mean leverage of the imputed cells, and the largest that their units have."""
        grids, basis, copies = (
            self.grids,
            self.split(points.position)[1],
            self._by_pattern[points.draw],
        )
        root, (b, k, t) = self.roots(basis, points.penalty), basis.shape
        inverse = np.einsum("cibp,cjbp->bpij", root, root).reshape(b, -1, k * k)
        size = grids.patterns.sum(axis=1) / np.count_nonzero(grids.patterns, axis=1)
        leverage = inverse @ (basis[:, :, None] * basis[:, None]).reshape(b, k * k, t)
        shares = copies / np.maximum(copies @ grids.imputed.sum(axis=1), 1)[:, None]
        mean = (np.einsum("bpt,pt->bp", leverage, grids.imputed) * size * shares).sum(axis=1)
        wanted = (copies > 0) * grids.imputed.any(axis=1) * size
        return mean, (leverage.max(axis=2) * wanted).max(axis=1)


def _power(matrices: Floats, *exponents: float) -> list[Floats]:
    """Raise positive semi-definite matrices to these powers."""
    sizes, turn = np.linalg.eigh(np.nan_to_num(matrices))
    sizes = np.maximum(sizes, 1e-15 * sizes[:, -1:] + 1e-80)[:, None]
    return [(turn * sizes**exponent) @ turn.swapaxes(1, 2) for exponent in exponents]
