"""Analytic variances: the clustered influence function, with the first stage included."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf.errors import InferenceWarning, Note
from panelcf.estimators.base import Estimator
from panelcf.inference.base import Variance
from panelcf.inference.clustering import Clustering, small_sample_factor
from panelcf.inference.degrees_of_freedom import DegreesOfFreedom, satterthwaite
from panelcf.inference.effective_clusters import EstimateClusters
from panelcf.inference.sampling_distribution import InfluenceDistribution
from panelcf.sample.estimands import Average, Estimand, LinearApproximation, att
from panelcf.sample.rules import Sample

# The share of the treated's variance that the cohorts' means may take before a note says so.
_MUCH_LOST = 0.25


class AnalyticVariance(Variance):
    """The sandwich variance; for FEct, that of Gardner (2022).

    A cluster moves an estimate through its own effects, and through what its residuals do to the
    fit. The replicates are those influences, for each dimension of clustering in turn.
    """

    name = summary_label = table_label = "analytic"
    refits = False
    reweights_clusters = True
    unnested_dimensions = 2

    @classmethod
    def supports(cls, estimator: type[Estimator]) -> bool:
        return estimator.has_influence_function

    def replicate(self, estimands: Sequence[Estimand]) -> list[Floats]:
        problem, solution, effect = self.model.problem, self.model.solution, self.model.effect
        first_stage = solution.influence_function(problem, effect)
        slopes, (n, t) = problem.user_slopes(solution.slopes), problem.y.shape

        def influence(linear: LinearApproximation) -> Floats:
            cell = linear.unit * t + linear.period
            coefficient, own = (
                np.bincount(cell, one, n * t).reshape(n, t).astype(float, copy=False)
                for one in (linear.coefficient, self._second_stage(linear))
            )
            moments = 0.0 if problem.within_cells is None else linear.on_slopes @ problem.whitening
            return self._by_cluster(own - first_stage(coefficient, moments))

        return [
            np.column_stack([influence(linear) for linear in one.linearise(effect, slopes)])
            for one in estimands
        ]

    def replicate_slopes(self) -> Floats:
        model, problem = self.model, self.model.problem
        influence = np.empty((sum(one.size for one in model.dimensions), len(problem.x)))
        if len(problem.x):
            first_stage = model.solution.influence_function(problem, model.effect)
            for column, row in zip(influence.T, problem.whitening, strict=True):
                column[:] = self._by_cluster(first_stage(0 * problem.y, row))
        return influence

    def distribution(
        self, draws: Floats, jackknife: Floats, dof: DegreesOfFreedom
    ) -> InfluenceDistribution:
        sizes = tuple(one.size for one in self.model.dimensions)
        return InfluenceDistribution(draws, jackknife, dof, sizes if len(sizes) > 1 else ())

    def _second_stage(self, linear: LinearApproximation) -> Floats:
        """Return what each cell's own effect adds to the estimate's error."""
        return linear.drawn

    def _by_cluster(self, grid: Floats) -> Floats:
        return np.concatenate([one.total(grid) for one in self.model.dimensions])

    def _uncapped_dof(
        self, clusters: EstimateClusters, estimand: Estimand | None
    ) -> DegreesOfFreedom:
        return satterthwaite(clusters, lost=1 / clusters.treated.effective)


class BJSVariance(AnalyticVariance):
    """The variance of Borusyak, Jaravel and Spiess (2024), as Stata's did_imputation has it.

    It takes each cohort's mean effect in each period as given.
    """

    name = "bjs"
    summary_label = "analytic (BJS)"
    table_label = "Borusyak-Jaravel-Spiess"
    reweights_clusters = False
    relies_on_controls = True
    unnested_dimensions = 1
    merges_small_groups = False

    @classmethod
    def supports(cls, estimator: type[Estimator]) -> bool:
        return estimator.is_ols

    def replicate_slopes(self) -> Floats:
        """The slopes take the small-sample factor of reghdfe."""
        influence, sample = super().replicate_slopes(), self.model.sample
        if not influence.size:
            return influence
        n = sample.panel.count_fitted(sample.problem.weight > 0)
        clusters = float(self.slope_clusters.treated.count[0])
        used = influence.shape[1] + _absorbed_df(sample, self.clustering)
        factor: float = np.sqrt(small_sample_factor(n, used, clusters))
        return influence * factor

    def sees_only_controls(self, estimand: Estimand | None) -> Bools | bool:
        return isinstance(estimand, Average) and self._lost_to_cohorts(estimand) > 1 - 1e-9

    def notes(self) -> Iterator[Note]:
        if (lost := self._lost_to_cohorts(att(self.model.sample))[0]) > _MUCH_LOST:
            text = (
                f'With cohorts this small, vartype="bjs" misses about {lost:.0%} of the treated '
                "clusters' variance, because it subtracts each cohort's mean."
            )
            if self.model.options.use_t:
                yield Note(f"{text} The intervals allow for that, but the standard errors do not.")
            else:
                yield Note(
                    f'{text} Unless you are replicating published results, use "analytic".',
                    InferenceWarning,
                )

    @cached_property
    def _cohorts(self) -> Ints:
        """An (N, T) code for each period and each time at which a spell starts."""
        onset = self.model.sample.panel.onset.astype(np.int64)
        codes = onset * onset.shape[1] + np.arange(onset.shape[1])
        return np.unique(codes, return_inverse=True)[1].reshape(codes.shape)

    def _second_stage(self, linear: LinearApproximation) -> Floats:
        """Take out of each cohort and period the mean effect that leaves the least variance."""
        unit, period = linear.unit, linear.period
        cluster = self.clustering.at(unit, period)
        cohort = np.unique(self._cohorts[unit, period], return_inverse=True)[1]
        pair = np.unique(cohort * self.clustering.size + cluster, return_inverse=True)[1]
        whole = np.bincount(pair, linear.coefficient)[pair]
        top, bottom = (
            np.bincount(cohort, whole * one) for one in (linear.fixed, linear.coefficient)
        )
        mean = np.divide(top, bottom, np.zeros(len(top)), where=bottom > 0)
        centred: Floats = linear.fixed - linear.coefficient * mean[cohort]
        return centred

    def _uncapped_dof(
        self, clusters: EstimateClusters, estimand: Estimand | None
    ) -> DegreesOfFreedom:
        lost: Floats = 1 / clusters.treated.effective
        if isinstance(estimand, Average):
            lost = self._lost_to_cohorts(estimand)
        elif estimand is not None:
            lost = np.maximum(self._lost_to_cohorts(estimand.whole), lost)
        return satterthwaite(clusters, lost)

    def _lost_to_cohorts(self, average: Average) -> Floats:
        """Return the share of each average's own variance that a mean for each cohort takes up."""
        cluster, size = self.clustering.at(average.unit, average.period), self.clustering.size
        cohort, span = self._cohorts[average.unit, average.period], int(self._cohorts.max()) + 1
        means, mean = np.unique(average.group * span + cohort, return_inverse=True)
        pairs, pair = np.unique(mean * size + cluster, return_inverse=True)
        squares = np.bincount(pair, average.shares(average.weight)) ** 2
        total, fourth = (np.bincount(pairs // size, one) for one in (squares, squares**2))
        return np.bincount(means // span, fourth / total) / np.bincount(means // span, total)


def _absorbed_df(sample: Sample, clustering: Clustering) -> int:
    """Return the degrees of freedom that Stata's reghdfe charges for the effects, its ``df_a``.

    A set of intercepts is free if the clusters nest it. Any other costs its levels, less those
    that one earlier set makes redundant. Slopes count whether they are nested or not.
    """
    structure, absorbed = sample.problem.structure, sample.panel.absorbed
    unit, period = np.nonzero(sample.problem.weight)
    sets: list[Ints] = [*[unit] * structure.unit_effects, *[period] * structure.time_effects]
    total = 0
    if absorbed is not None:
        design = absorbed.design[np.flatnonzero(sample.problem.weight)]
        terms = np.unique(absorbed.term[absorbed.term >= 0])
        sets += [design[:, np.flatnonzero(absorbed.term == term)].indices for term in terms]
        # A slope takes two values in its group, and a unit's trend two periods.
        distinct = pd.Series(design.data).groupby(design.indices).nunique()
        total += int(np.count_nonzero(distinct[absorbed.term[distinct.index] < 0] > 1))
        total += int(absorbed.trends.shape[1] * np.count_nonzero(np.bincount(unit) > 1))
    sets = [np.unique(codes, return_inverse=True)[1] for codes in sets or [0 * unit]]
    owner = clustering.at(unit, period)
    counted = [codes for codes in sets if _links(codes, owner).nnz > codes.max() + 1]
    for at, codes in enumerate(counted):
        redundant = [len(counted) < len(sets), *(_components(codes, one) for one in counted[:at])]
        total += int(codes.max()) + 1 - max(redundant)
    return total


def _links(first: Ints, second: Ints) -> sparse.csr_array:
    size = max(first.max(), second.max()) + 1
    return sparse.csr_array((np.ones(len(first)), (first, second)), (size, size))


def _components(first: Ints, second: Ints) -> int:
    """Count the groups of levels, in two sets of intercepts, that no observation links."""
    graph = _links(first, second + first.max() + 1)
    return int(connected_components(graph, directed=False)[0])
