"""TROP's cohorts, and the weights that each gives to periods and units."""

from functools import cached_property

import numpy as np

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf.estimators.problem import Resample

# The least weight of a period and of a unit, which keeps every effect and slope determined.
_LEAST_WEIGHT_PERIOD, _LEAST_WEIGHT_UNIT = 1e-4, 1e-2


class Spells:
    """The runs of imputed cells that hold a targeted one. A missing cell does not break a run.

    Cells hidden for a test lengthen the spell that they touch. Those that touch none are no spell,
    so they are predicted from the same periods as the treated cells, and not from their neighbours.

    Attributes
    ----------
    unit, cohort : (S,)
    distance : (S, T)
        How far each period lies from the nearer of the fitted cells that border the spell.
    owner : (N, T)
        The cohort of the unit's nearest spell, or -1 if it has none.
    """

    def __init__(self, fitted: Bools, imputed: Bools, targeted: Bools) -> None:
        rows = np.flatnonzero(targeted.any(axis=1))
        row, period = np.nonzero((fitted | imputed)[rows])
        unit, time = rows[row], np.arange(fitted.shape[1])
        first = np.flatnonzero(np.diff(2 * unit + imputed[unit, period], prepend=-1))
        last = np.append(first[1:], len(unit))[: len(first)] - 1
        held = np.cumsum(np.append(0, targeted[unit, period]))
        first, last = (end[held[last + 1] > held[first]] for end in (first, last))
        self.unit: Ints = unit[first]
        self.cohort: Ints = np.unique(period[first], return_inverse=True)[1]

        def beside(cell: Ints) -> Floats:
            at = cell % max(len(unit), 1)
            own = (unit[at] == self.unit) & (at == cell)
            return np.where(own[:, None], np.abs(time - period[at, None]), np.inf)

        self.distance: Floats = np.minimum(beside(first - 1), beside(last + 1))
        # Of two spells that are as near, the later has the cell, which comes before its onset.
        gap = np.maximum(period[first, None] - time, time - period[last, None] + 0.5)
        self.owner: Ints = np.full(fitted.shape, -1)
        nearest = np.full(fitted.shape, np.inf)
        np.minimum.at(nearest, self.unit, gap)
        spell, at = np.nonzero(gap == nearest[self.unit])
        self.owner[self.unit[spell], at] = self.cohort[spell]

    @property
    def n_cohorts(self) -> int:
        return int(self.cohort.max(initial=-1)) + 1


class CohortWeights:
    """A sample's C cohorts, and the distances from them, which serve any decay and likeness.

    Attributes
    ----------
    shares : (C,)
        Each cohort's share of all the spells.
    """

    def __init__(self, sample: Resample) -> None:
        self.sample = sample
        self.spells = Spells(sample.weight > 0, sample.imputed, sample.cut(sample.problem.targeted))
        self._copies = sample.counts[self.spells.unit]
        self.shares: Floats = np.bincount(self.spells.cohort, self._copies) / self._copies.sum()

    def copies(self, cohort: int, decay: float, likeness: float) -> Floats:
        """Return the (N, T) weights of a cohort's fit, times the resample's copies of each unit."""
        own = self.spells.cohort == cohort
        size, distance = self._copies[own], self.spells.distance[own]
        nearness = np.exp(-decay * distance) if decay else np.ones(distance.shape)
        by_time = size @ nearness / size.sum() + _LEAST_WEIGHT_PERIOD
        by_unit = np.exp(-likeness * self._unit_distances[cohort]) + _LEAST_WEIGHT_UNIT
        return np.asarray((self.sample.counts * by_unit)[:, None] * by_time)

    @cached_property
    def _unit_distances(self) -> Floats:
        """Each unit's (C, N) distance from a cohort's mean path, over the median distance.

        It is the standard deviation of their gap in FEct's residuals, where both are fitted.
        """
        sample, spells, cohorts = self.sample, self.spells, np.arange(len(self.shares))
        members, weight = 1.0 * (spells.cohort == cohorts[:, None]), sample.weight[spells.unit]
        total = members @ weight
        path = members @ (weight * sample.residual[spells.unit]) / np.where(total > 0, total, 1)
        has_path, fitted = 1.0 * (total > 0), 1.0 * (sample.weight.T > 0)
        residual = sample.residual.T * fitted
        count, gap = has_path @ fitted, has_path @ residual - path @ fitted
        squares = has_path @ residual**2 - 2 * path @ residual + path**2 @ fitted
        variance = (squares - gap**2 / np.maximum(count, 1)) / np.maximum(count - 1, 1)
        # Within the rounding error of those sums, a distance is zero.
        variance[variance < 1e-14 * np.max(residual**2)] = 0
        distance, known = np.sqrt(variance), count > 1

        copies = sample.counts.astype(np.intp)
        pool, size = np.sort(np.where(known, distance, np.inf).repeat(copies, 1)), known @ copies
        median = (pool[cohorts, (size - 1) // 2] + pool[cohorts, size // 2])[:, None] / 2
        varies = np.isfinite(median) & (median > 1e-6)
        return np.asarray(np.where(known, distance / np.where(varies, median, 1), 1) * varies)
