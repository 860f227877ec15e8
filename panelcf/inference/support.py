"""How many clusters an estimate rests on. That sets its degrees of freedom."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from panelcf._types import Bools, Floats, Ints
from panelcf.inference.averages import Average, ratio
from panelcf.inference.freedom import Freedom
from panelcf.solvers.problem import Problem

_CHUNK = 2**18
_PLENTY = 50
# Which clusters an estimate shares with another matters only while it has few.
_MOST_MEMBERS = 500


@dataclass(frozen=True)
class Clusters:
    """Numbers of clusters, one for each of G estimates.

    Attributes
    ----------
    count : (G,)
    effective : (G,)
        The number of equal clusters that would be as informative: ``sum(w)^2 / sum(w^2)``.
    heavy : (G,)
        The number that would each weigh as much as those that bring the noise do:
        ``sum(w) sum(w^2) / sum(w^3)``.
    """

    count: Floats
    effective: Floats
    heavy: Floats

    @property
    def df(self) -> Floats:
        """The degrees of freedom of their weighted mean: one less than a count of equal ones."""
        return np.maximum(np.minimum(self.effective - 1, self.heavy), 1)

    @classmethod
    def plenty(cls, size: int) -> "Clusters":
        """Return the numbers for estimates that need no clusters of this kind."""
        return cls(*np.full((3, size), np.inf))

    @classmethod
    def join(cls, parts: Sequence["Clusters"]) -> "Clusters":
        """Put the numbers of several sets of estimates side by side."""
        return cls(*np.hstack([one.stacked for one in parts]))

    @property
    def stacked(self) -> Floats:
        return np.array([self.count, self.effective, self.heavy])

    def least(self, other: "Clusters") -> "Clusters":
        """Return the smaller numbers for each estimate."""
        return Clusters(*np.minimum(self.stacked, other.stacked))

    def take(self, which: Ints | Bools) -> "Clusters":
        """Return the numbers of some of the estimates."""
        return Clusters(*self.stacked[:, which])


def compare(
    treated: Clusters, controls: Clusters, members: sparse.csr_array, corrected: bool
) -> Freedom:
    """Return the freedom of a difference between the two sides.

    It is Welch's for clusters that are equally noisy. But effects that vary can put all the noise
    on the treated side, so it never exceeds that side's own. Unless the variance is ``corrected``,
    each side loses a cluster's worth of it to its own mean.
    """
    # The effective number alone is too harsh on a few clusters whose weights differ moderately.
    between = np.sqrt(np.maximum(treated.effective - 1, 0) * (treated.count - 1))
    own = np.maximum(np.minimum(between, treated.heavy), 1)
    share = 1 / (1 + treated.effective / controls.effective)
    welch = 1 / (share**2 / own + (1 - share) ** 2 / controls.df)
    lost = share / treated.effective + (1 - share) / controls.effective
    kept = np.ones_like(lost) if corrected else np.maximum(1 - lost, 0.01)
    return Freedom(np.minimum(welch, own).round(9), kept, treated.effective, members)


def averaged(average: Average, cluster: Ints, size: int) -> tuple[Clusters, sparse.csr_array]:
    """Count the clusters whose cells each group averages, and give `Freedom.members`."""
    weight = average.shares(average.weight)
    pairs = average.group * size + cluster[average.unit]
    if average.n_groups * size <= 8 * len(pairs):
        totals = np.bincount(pairs, weight)
        seen = np.flatnonzero(totals)
        totals = totals[seen]
    else:
        seen, pairs = np.unique(pairs, return_inverse=True)
        totals = np.bincount(pairs, weight)
    group = seen // size
    shares = totals / np.bincount(group, totals)[group]
    count, squares = np.bincount(group), np.bincount(group, shares**2)
    few = count[group] <= _MOST_MEMBERS
    entries = shares[few] / np.sqrt(squares)[group[few]], (group[few], seen[few] % size)
    clusters = Clusters(count * 1.0, 1 / squares, squares / np.bincount(group, shares**2 * shares))
    return clusters, sparse.csr_array(entries, (len(count), size))


def _shared_weight(problem: Problem) -> Floats:
    return problem.weight if problem.donors is None else problem.weight * problem.donors[:, None]


def untreated_by_period(problem: Problem, cluster: Ints) -> Clusters:
    """Count the clusters from which each period's shared part is estimated."""
    weight = _shared_weight(problem)
    if np.bincount(cluster).max() > 1:
        weight = sparse.csr_array((np.ones(len(cluster)), (cluster, range(len(cluster))))) @ weight
    total, squares = weight.sum(axis=0), np.einsum("ct,ct->t", weight, weight)
    heavy = ratio(total * squares, np.einsum("ct,ct,ct->t", weight, weight, weight))
    return Clusters(np.count_nonzero(weight, axis=0) * 1.0, ratio(total**2, squares), heavy)


def compared(average: Average, periods: Clusters) -> Clusters:
    """Count the untreated clusters behind each group's counterfactuals.

    ``count`` is that of its best period. The others are harmonic means over its cells, as a
    period's variance is inverse to its number of clusters.
    """
    count, weight = np.zeros(average.n_groups), average.shares(average.weight)
    np.maximum.at(count, average.group, periods.count[average.period])
    effective, heavy = (
        average.total(weight) / average.total(weight / number[average.period])
        for number in (periods.effective, periods.heavy)
    )
    return Clusters(count, effective, heavy)


class Strata:
    """The untreated clusters in each group of one further effect, such as a region and year.

    Counting by group would not do: matched pairs have one control each, but many in all. So each
    group's weight in an average is passed on to its untreated clusters, and those are counted.
    """

    def __init__(self, problem: Problem, cluster: Ints, strata: Ints) -> None:
        self._strata, weight = strata, _shared_weight(problem)
        unit, period = np.nonzero(weight)
        shape = strata.max() + 1, cluster.max() + 1
        held = sparse.csr_array(
            (weight[unit, period], (strata[unit, period], cluster[unit])), shape
        )
        self._large = np.diff(held.indptr) >= _PLENTY
        scale = ~self._large / np.maximum(held.sum(axis=1), np.finfo(float).tiny)
        self._shares = sparse.csr_array(held * scale[:, None])
        self._shares.eliminate_zeros()

    def compared(self, average: Average) -> Clusters:
        """Count the untreated clusters behind each group's counterfactuals."""
        stratum, weight = self._strata[average.unit, average.period], average.shares(average.weight)
        weight = weight / average.total(weight)[average.group]
        shape = average.n_groups, len(self._large)
        loads = sparse.csr_array((weight, (average.group, stratum)), shape) @ self._shares
        count = np.where(average.total(self._large[stratum] * 1.0), np.inf, np.diff(loads.indptr))
        squares, cubes = (loads.power(k).sum(axis=1) for k in (2, 3))
        effective = np.divide(1, squares, np.full(len(count), np.inf), where=cubes > 0)
        # With few of its cells in small groups, an average takes little of its noise from them.
        part = loads.sum(axis=1)
        heavy = np.divide(squares, cubes * part, effective.copy(), where=cubes > 0)
        return Clusters(count, effective, heavy)


def behind_slopes(problem: Problem, cluster: Ints) -> Clusters:
    """Count the clusters that hold each covariate's own variation, net of all else."""
    p, n, t = problem.x.shape
    by_unit, step = np.empty((p, n)), max(_CHUNK // max(p * t, 1), 1)
    directions = problem.whitening / np.abs(problem.whitening).max(axis=1, initial=0)[:, None]
    for start in range(0, n if p else 0, step):
        rows = slice(start, start + step)
        net = np.tensordot(directions, problem.x[:, rows], 1)
        by_unit[:, rows] = np.einsum("pnt,pnt,nt->pn", net, net, problem.weight[rows])
    totals = [np.bincount(cluster, one) for one in by_unit]
    effective = np.array([one.sum() ** 2 / (one @ one) for one in totals])
    # These totals are already squares: they count those that bring the noise, and a slope uses one.
    count = np.full(p, float(np.count_nonzero(np.bincount(cluster))))
    return Clusters(count, effective, effective - 1)
