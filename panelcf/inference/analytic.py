"""The clustered influence function of FEct, first stage included.

As it stands it is the variance of Gardner (2022). Taking each cohort's mean effect in each period
as given makes it that of Borusyak, Jaravel and Spiess (2024).
"""

from collections.abc import Sequence

import numpy as np

from panelcf._types import Floats, Ints
from panelcf.inference.averages import Linear
from panelcf.inference.clustering import by_cluster, cluster_at
from panelcf.inference.projection import Estimand
from panelcf.inference.spread import Tally
from panelcf.solvers.estimator import Solution
from panelcf.solvers.problem import Problem

# A unit with so little weight still fits its own effects, and has no say in the shared ones.
_NO_SAY = 1e-8


class Analytic:
    """Each cluster's influence, for each of the ``ways`` of clustering in turn.

    A weighted sum of predictions ``sum a_it yhat_it`` equals ``sum v_it y_it`` over the fitted
    cells, where ``v`` is the weight times the fit to ``a / weight``. So a cluster moves an
    average through its own effects, and through ``v`` times its residuals.

    ``cohorts`` has a code for each (N, T) cell, if mean effects within those are taken as given.
    """

    tally = Tally()

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        effect: Floats,
        ways: Sequence[tuple[Ints, int]],
        cohorts: Ints | None,
    ) -> None:
        self.problem, self.solution, self.effect = problem, solution, effect
        self.ways, self.cohorts = ways, cohorts

    def _by_cluster(self, grid: Floats) -> Floats:
        return np.concatenate([by_cluster(cluster, grid, size) for cluster, size in self.ways])

    def _scores(self, weight: Floats, slopes: Floats) -> Floats | float:
        """Return what each cell's rows add to the moment of this combination of the covariates."""
        if (scatter := self.problem.scatter) is None:
            return 0.0
        residual = (scatter.y - self.solution.slopes @ scatter.x) * self.problem.scale
        return scatter.by_cell(slopes @ scatter.x * residual, weight)

    def slopes(self) -> Floats:
        """Return the (clusters, p) influence on the slopes."""
        problem = self.problem
        weight, pull = problem.weight, problem.weight * self.effect
        sums = np.empty((len(problem.x), sum(size for _, size in self.ways)))
        for row, x, which in zip(sums, problem.x, np.eye(len(problem.x)), strict=True):
            row[:] = self._by_cluster(x * pull + self._scores(weight, which))
        influence: Floats = (problem.whitening @ sums).T / weight.sum()
        return influence

    def replicate(self, averages: Sequence[Estimand]) -> list[Floats]:
        """Return the (clusters, G) influence on each set of estimates."""
        problem, weight = self.problem, self.problem.weight
        if problem.donors is not None:
            weight = weight * np.where(problem.donors, 1, _NO_SAY)[:, None]
        additive, pull = problem.regression(weight), weight * self.effect
        slopes, (n, t) = problem.user_slopes(self.solution.slopes), weight.shape

        def influence(linear: Linear) -> Floats:
            cell = linear.unit * t + linear.period
            own = linear.drawn if self.cohorts is None else self._centred(linear, self.cohorts)
            grids = (np.bincount(cell, one, n * t).reshape(n, t) for one in (linear.load, own))
            load, own = (grid.astype(float, copy=False) for grid in grids)
            moments = 0.0 if problem.scatter is None else linear.on_slopes @ problem.whitening
            own = own - additive.fitted(load, moments) * pull
            if problem.scatter is not None:
                own -= self._scores(weight, additive.slopes(load, moments))
            return self._by_cluster(own)

        return [
            np.column_stack([influence(linear) for linear in one.linearise(self.effect, slopes)])
            for one in averages
        ]

    def _centred(self, linear: Linear, cohorts: Ints) -> Floats:
        """Take out of each cohort and period the mean effect that leaves the least variance."""
        (cluster, size), at = self.ways[0], (linear.unit, linear.period)
        cohort = np.unique(cohorts[at], return_inverse=True)[1]
        pair = np.unique(cohort * size + cluster_at(cluster, *at), return_inverse=True)[1]
        whole = np.bincount(pair, linear.load)[pair]
        top, bottom = (np.bincount(cohort, whole * one) for one in (linear.fixed, linear.load))
        mean = np.divide(top, bottom, np.zeros(len(top)), where=bottom > 0)
        centred: Floats = linear.fixed - linear.load * mean[cohort]
        return centred
