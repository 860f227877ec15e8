"""All the resamples of FEct at once.

FEct's normal equations are sums of per-unit terms, and so is every average of its effects. A
resample only reweights those terms, so a block of resamples is a few matrix products.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from panelcf._types import Bools, Floats, Ints
from panelcf.inference.averages import Average, ratio
from panelcf.inference.schemes import Bootstrap, Scheme
from panelcf.solvers.problem import Problem

# Block sizes, in numbers held at once.
_TERMS, _WORK, _COPIES = 2**19, 2**22, 2**27
_JITTER = 1e-13


@dataclass(frozen=True)
class Batch:
    """Each resample's (B, p) slopes and (B, T) period effects, in standard form.

    ``solved`` is False for a resample that lost a period or has a singular system. It needs the
    general solver, which works out what is still identified.
    """

    slopes: Floats
    offset: Floats
    solved: Bools


def applies(problem: Problem) -> bool:
    """Whether the effects are plain and the normal equations small enough to stack."""
    p, n, t = problem.x.shape
    plain = problem.structure.further is None and problem.donors is None
    return plain and t + p <= min(max(n, 120), 400)


def solve(problem: Problem, scheme: Scheme) -> Batch:
    """Solve every resample."""
    p, n, t = problem.x.shape
    inside = None if problem.scatter is None else problem.scatter.by_unit(problem.weight)
    terms = partial(_terms, problem, inside)
    width = terms(slice(1)).shape[1]
    batch = Batch(
        np.empty((scheme.size, p)), np.empty((scheme.size, t)), np.empty(scheme.size, bool)
    )
    pieces = [slice(part.start, part.stop) for part in _blocks(n, _TERMS // width)]
    if isinstance(scheme, Bootstrap):
        for draws in _blocks(scheme.size, min(_COPIES // scheme.n_clusters, _WORK // width)):
            copies, sums = scheme.copies(draws), np.zeros((len(draws), width))
            for units in pieces:
                sums += copies[:, scheme.cluster[units]].astype(float) @ terms(units)
            _solve_block(problem, sums, batch, draws)
        return batch
    total = sum(terms(units).sum(axis=0) for units in pieces)
    members = sparse.csr_array((np.ones(n), (scheme.cluster, np.arange(n))), (scheme.size, n))
    for draws in _blocks(scheme.size, _TERMS // width):
        block = members[draws.start : draws.stop]
        owner = np.repeat(np.arange(len(draws)), np.diff(block.indptr))
        sums = np.tile(total, (len(draws), 1))
        for part in _blocks(len(owner), _TERMS // width):
            layout = (np.ones(len(part)), (owner[part], np.arange(len(part))))
            left_out = sparse.csr_array(layout, (len(draws), len(part)))
            sums -= left_out @ terms(block.indices[part])
        _solve_block(problem, sums, batch, draws)
    return batch


def _blocks(total: int, size: int) -> Iterator[range]:
    size = max(size, 1)
    return (range(start, min(start + size, total)) for start in range(0, total, size))


def _terms(problem: Problem, inside: Floats | None, units: slice | Ints) -> Floats:
    """Return each unit's part of the normal equations; ``inside`` has that of its scatter.

    In standard form ``x`` and ``y`` already have zero mean within units, so only the period
    dummies need their unit means removed; that is the last block.
    """
    weight, structure = problem.weight[units], problem.structure
    v = np.concatenate([problem.x[:, units], problem.y[None, units]]).transpose(1, 0, 2)
    weighted = v * weight[:, None]
    n, k, t = v.shape
    inner = weighted @ v.transpose(0, 2, 1)
    if inside is not None:
        inner += inside[units]
    blocks = [weight, weighted.reshape(n, -1), inner.reshape(n, k * k)]
    if structure.unit_effects and structure.time_effects:
        share = weight / weight.sum(axis=1, keepdims=True)
        blocks += [weight[:, s, None] * share[:, s:] for s in range(t)]
    return np.concatenate(blocks, axis=1)


def _solve_block(problem: Problem, sums: Floats, batch: Batch, draws: range) -> None:
    (p, _, t), b, structure = problem.x.shape, len(sums), problem.structure
    totals, cross, inner, links = np.split(sums, np.cumsum([t, (p + 1) * t, (p + 1) ** 2]), axis=1)
    cross, inner = cross.reshape(b, p + 1, t), inner.reshape(b, p + 1, p + 1)
    usual = problem.weight.sum(axis=0)
    complete = (totals > 1e-9 * usual).all(axis=1)
    if not structure.time_effects:  # one constant, or nothing if the unit effects hold it
        pool = np.ones((t, int(not structure.unit_effects)))
        totals, cross, sizes = totals @ pool, cross @ pool, usual @ pool
    else:
        sizes = usual
    m = len(sizes)

    system = np.zeros((b, m + p, m + p))
    if links.size:
        position = np.zeros((t, t), dtype=np.intp)
        position[np.triu_indices(t)] = np.arange(links.shape[1])
        # The outer product pins the constant that unit and period effects could trade.
        pin = np.outer(usual, usual) / usual.sum()
        system[:, :t, :t] = pin - links[:, np.maximum(position, position.T)]
    system[:, range(m), range(m)] += totals
    system[:, m:, :m], system[:, m:, m:] = cross[:, :p], inner[:, :p, :p]
    system[:, :m, m:] = cross[:, :p].transpose(0, 2, 1)
    scale = 1 / np.sqrt(np.append(sizes, np.full(p, usual.sum())))
    system *= np.outer(scale, scale)

    # A singular system cannot give a generic vector back from its own image.
    generic = np.cos(np.arange(1.0, m + p + 1) ** 2)
    rhs = np.stack([np.hstack([cross[:, p], inner[:, p, :p]]) * scale, system @ generic], axis=2)
    system[:, range(m + p), range(m + p)] += _JITTER
    solution = np.linalg.solve(system, rhs)
    values, rows = solution[:, :, 0] * scale, slice(draws.start, draws.stop)
    batch.slopes[rows], batch.offset[rows] = values[:, m:], values[:, :m] if m else 0
    batch.solved[rows] = complete & (np.abs(solution[:, :, 1] - generic) < 1e-8).all(axis=1)


def replicate(
    problem: Problem, scheme: Scheme, batch: Batch, averages: Sequence[Average]
) -> list[Floats]:
    """Return the (B, G) replicates of level and proportional averages, for solved resamples."""
    sums = [_Sums(problem, average) for average in averages]
    if not isinstance(scheme, Bootstrap):
        return [one.left_out(batch, scheme.cluster) for one in sums]
    results: list[Floats] = [np.empty((scheme.size, average.n_groups)) for average in averages]
    widest = max(scheme.n_clusters, *(one.width for one in sums))
    for draws in _blocks(scheme.size, max(_TERMS // widest, min(_WORK // widest, 32))):
        copies, rows = scheme.copies(draws).T, slice(draws.start, draws.stop)
        for one, result in zip(sums, results, strict=True):
            counts = np.ascontiguousarray(copies[scheme.cluster[one.units]], dtype=float)
            result[rows] = one.drawn(counts, batch.slopes[rows], batch.offset[rows])
    return results


class _Sums:
    """An average's per-unit sums. A cell's effect is ``y - x'beta - b_t + share_i'b``."""

    def __init__(self, problem: Problem, average: Average) -> None:
        self.average, self.scale = average, problem.scale
        t = problem.y.shape[1]
        present = np.zeros(len(problem.y), dtype=bool)
        present[average.unit] = True
        self.units = np.flatnonzero(present)
        self.local = (np.cumsum(present) - 1)[average.unit]
        self.share = problem.weight[self.units]
        self.share /= self.share.sum(1, keepdims=True) if problem.structure.unit_effects else np.inf
        self.weight = average.shares(average.weight)
        self.y, self.x = (
            grid[..., average.unit, average.period] for grid in (problem.y, problem.x)
        )
        if average.gaps is not None:
            y, x = problem.deviations(average.gaps[0], average.gaps[1:])
            self.y, self.x = self.y + y, self.x + x
        self.by_weight = self._by_unit(self.weight)
        self.by_y = self._by_unit(self.weight * self.y)
        self.by_x = [self._by_unit(self.weight * column) for column in self.x]
        proportional = average.scale == "proportional"
        self.by_outcome = self._by_unit(self.weight * average.outcome) if proportional else None

        cells = average.group * t + average.period
        used = np.zeros(average.n_groups * t, dtype=bool)
        used[cells] = True
        self.slot_group, self.slot_period = np.divmod(np.flatnonzero(used), t)
        self.by_slot = self._by_unit(self.weight, (np.cumsum(used) - 1)[cells])
        self.slot_starts = np.searchsorted(self.slot_group, np.arange(average.n_groups))
        self.width = max(len(self.units), len(self.slot_group))

    def _by_unit(self, values: Floats, rows: Ints | None = None) -> sparse.csc_array:
        return sparse.csc_array(
            (values, (self.average.group if rows is None else rows, self.local))
        )

    def drawn(self, counts: Floats, slopes: Floats, offset: Floats) -> Floats:
        """Return the (b, G) averages for (n, b) copies of the units."""
        total = self.by_y @ counts + self.by_weight @ (counts * (self.share @ offset.T))
        for by_x, slope in zip(self.by_x, slopes.T, strict=True):
            total -= (by_x @ counts) * slope
        slots = (self.by_slot @ counts) * offset.T[self.slot_period]
        total = (total - np.add.reduceat(slots, self.slot_starts)) * self.scale
        base = (
            self.by_weight @ counts if self.by_outcome is None else self.by_outcome @ counts - total
        )
        return ratio(total, base).T

    def left_out(self, batch: Batch, cluster: Ints) -> Floats:
        """Return the (B, G) averages as the whole sample's sums less each cluster's own."""
        average, (b, t) = self.average, batch.offset.shape
        on_offset = np.zeros((average.n_groups, t))
        on_offset[self.slot_group, self.slot_period] = self.by_slot.sum(axis=1)
        on_offset -= self.by_weight @ self.share
        total = average.total(self.weight * self.y) - batch.offset @ on_offset.T
        owner = cluster[average.unit]
        own = self.y - batch.offset[owner, average.period]
        own += (self.share * batch.offset[cluster[self.units]]).sum(axis=1)[self.local]
        for column, slope in zip(self.x, batch.slopes.T, strict=True):
            total -= np.outer(slope, average.total(self.weight * column))
            own -= column * slope[owner]

        def by_cluster(values: Floats) -> Floats:
            flat = np.bincount(owner * average.n_groups + average.group, values, total.size)
            return flat.reshape(b, -1).astype(float, copy=False)

        total = (total - by_cluster(self.weight * own)) * self.scale
        sizes = self.weight if self.by_outcome is None else self.weight * average.outcome
        base = average.total(sizes) - by_cluster(sizes)
        return ratio(total, base if self.by_outcome is None else base - total)
