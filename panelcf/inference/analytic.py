"""The clustered influence function of FEct, first stage included (Gardner, 2022)."""

from collections.abc import Sequence

import numpy as np

from panelcf._types import Floats, Ints
from panelcf.inference.averages import Average
from panelcf.inference.spread import Tally
from panelcf.solvers.problem import Problem

# A unit with so little weight still fits its own effects, and has no say in the shared ones.
_NO_SAY = 1e-8


class Analytic:
    """Each cluster's influence, with no small-sample correction.

    A weighted sum of predictions ``sum a_it yhat_it`` equals ``sum v_it y_it`` over the fitted
    cells, where ``v`` is the weight times the fit to ``a / weight``. So a cluster moves an
    average through its own effects, and through ``v`` times its residuals.
    """

    tally = Tally()

    def __init__(self, problem: Problem, effect: Floats, cluster: Ints, n_clusters: int) -> None:
        self.problem, self.effect = problem, effect
        self.cluster, self.n_clusters = cluster, n_clusters

    def _by_cluster(self, per_unit: Floats) -> Floats:
        return np.bincount(self.cluster, per_unit, self.n_clusters).astype(float, copy=False)

    def slopes(self) -> Floats:
        """Return the (clusters, p) influence on the slopes."""
        problem = self.problem
        scores = np.einsum("pnt,nt->pn", problem.x, problem.weight * self.effect)
        sums = np.array([self._by_cluster(one) for one in scores]).reshape(-1, self.n_clusters)
        influence: Floats = (problem.whitening @ sums).T / problem.weight.sum()
        return influence

    def replicate(self, averages: Sequence[Average]) -> list[Floats]:
        """Return the (clusters, G) influence on each set of averages."""
        problem = self.problem
        results: list[Floats] = []
        weight = problem.weight
        if problem.donors is not None:
            weight = weight * np.where(problem.donors, 1, _NO_SAY)[:, None]
        additive, pull = problem.structure.regression(weight, problem.x), weight * self.effect
        for average in averages:
            own, slope = self._linearise(average)
            influence = np.empty((self.n_clusters, average.n_groups))
            order = np.argsort(average.group, kind="stable")
            for g, cells in enumerate(np.split(order, np.cumsum(np.bincount(average.group))[:-1])):
                loading = np.zeros_like(pull)
                loading[average.unit[cells], average.period[cells]] = slope[cells]
                direct = np.bincount(average.unit[cells], own[cells], len(pull))
                first_stage = (additive.fitted(loading) * pull).sum(axis=1)
                influence[:, g] = self._by_cluster(direct - first_stage)
            results.append(influence)
        return results

    def _linearise(self, average: Average) -> tuple[Floats, Floats]:
        """Return each cell's own influence, and minus the derivative in its counterfactual."""
        effect = self.effect[average.unit, average.period]
        counterfactual = average.outcome - effect
        weight, estimate = average.shares(average.weight), average.of(self.effect)[average.group]
        if average.scale == "proportional":
            weight = weight / average.total(weight * counterfactual)[average.group]
            return weight * (effect - estimate * counterfactual), weight * (1 + estimate)
        weight = weight / average.total(weight)[average.group]
        if average.scale == "log":
            gap = np.log(average.outcome / counterfactual)
            return weight * (gap - estimate), weight / counterfactual
        return weight * (effect - estimate), weight
