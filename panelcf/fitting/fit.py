"""One fitted model with its inference: all that averages, tests and plots are made from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.parallel import single_threaded_blas
from panelcf.data.panel import Observations
from panelcf.estimators.base import Estimator, Solution
from panelcf.estimators.extrapolation import Extrapolation
from panelcf.inference.base import FittedModel, Variance
from panelcf.inference.clustering import Clustering, cluster_dimensions
from panelcf.inference.effective_clusters import ClusterCounts, EstimateClusters
from panelcf.inference.sampling_distribution import SamplingDistribution
from panelcf.options import Options
from panelcf.sample.estimands import Average, Estimand, att, att_shares, singly
from panelcf.sample.rules import Sample, select_sample

# A slope with so few effective clusters takes nine tenths of its variation from one.
_ONE_CLUSTER = 1.25
# A standard error under this share of the residuals' size is rounding error.
_NO_NOISE = 1e-9


@dataclass(frozen=True)
class Estimates:
    """G estimates and their joint sampling distribution.

    ``count`` and ``clusters`` are those of the cells averaged, and ``controls`` the untreated
    clusters that they are compared with. ``noiseless`` marks those that have no standard error
    because the data show no sampling variation in them.

    ``in_logs`` marks proportional effects ``e`` whose tests and intervals are formed on
    ``log(1 + e)``. Their distribution is then that of this log times ``1 + e``, so the standard
    errors are the delta method's. `to_delta_scale` and `from_delta_scale` convert to and from it.
    """

    values: Floats
    count: Ints
    clusters: ClusterCounts
    controls: ClusterCounts
    distribution: SamplingDistribution
    noiseless: Bools
    in_logs: bool = False

    @classmethod
    def join(cls, parts: Sequence["Estimates"]) -> "Estimates":
        """Put side by side estimates that were made from the same draws."""
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.count for part in parts]),
            ClusterCounts.join([part.clusters for part in parts]),
            ClusterCounts.join([part.controls for part in parts]),
            SamplingDistribution.join([part.distribution for part in parts]),
            np.concatenate([part.noiseless for part in parts]),
            parts[0].in_logs,
        )

    def take(self, which: Ints | Bools) -> "Estimates":
        """Return some of the estimates."""
        return Estimates(
            self.values[which],
            self.count[which],
            self.clusters.take(which),
            self.controls.take(which),
            self.distribution.take(which),
            self.noiseless[which],
            self.in_logs,
        )

    @property
    def without_log(self) -> Bools:
        """Mark those that have no log, as their observed or their imputed total is zero."""
        return ~(self.values > -1) & self.in_logs

    def to_delta_scale(self, effects: Floats | float) -> Floats:
        """Move (..., G) effects to the scale of the distribution."""
        if not self.in_logs:
            return effects + np.zeros_like(self.values)
        size = 1 + self.values
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(self.values + size * np.log(np.maximum(1 + effects, 0) / size))

    def from_delta_scale(self, points: Floats) -> Floats:
        """The inverse of `to_delta_scale`."""
        if not self.in_logs:
            return points
        size = 1 + self.values
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.asarray(size * np.exp((points - self.values) / size) - 1)

    @property
    def from_zero(self) -> Floats:
        """Each estimate's distance from no effect, on the scale of the distribution."""
        return self.values - self.to_delta_scale(0.0)

    def one_sided_ends(self, level: float) -> Floats:
        """Return the (2, G) lower and upper confidence bounds, each at this level."""
        return self.from_delta_scale(self.values + self.distribution.margin(level) * [[-1], [1]])

    def logs(self) -> "Estimates":
        """Return ``log(1 + e)`` for effects that are ``in_logs``, and any others as they are."""
        if not self.in_logs:
            return self
        size = np.where(self.without_log, np.nan, 1 + self.values)
        distribution = replace(self.distribution, draws=self.distribution.draws / size)
        return replace(self, values=np.log(size), distribution=distribution, in_logs=False)


def _one_cluster(estimand: Estimand, clusters: EstimateClusters) -> Bools:
    """Mark the estimates with one cluster on either side, whose noise no resampling can see."""
    single = np.minimum(clusters.treated.count, clusters.controls.count) < 2
    if isinstance(estimand, Average):
        return single
    return single | (clusters.treated.effective < _ONE_CLUSTER)


def _replicates(
    variance: Variance | None, estimands: Sequence[Estimand], needed: list[int]
) -> list[Floats]:
    """Return the replicates of the estimands at these places, and none for the others."""
    replicates: list[Floats] = [np.empty((0, estimand.n_groups)) for estimand in estimands]
    if variance is not None and needed:
        with single_threaded_blas():
            made = variance.replicate([estimands[at] for at in needed])
        for at, draws in zip(needed, made, strict=True):
            replicates[at] = draws
    return replicates


def _per_outcome(one: Estimand) -> Floats | float:
    """Return about how far each estimate moves with one unit of the outcome."""
    if not isinstance(one, Average):
        return np.asarray(np.linalg.norm(one.transform, axis=1))
    return 1.0 if one.scale == "level" else 1 / (float(np.abs(one.outcome).mean()) or np.inf)


class Fit:
    """An estimator fitted to a sample.

    Attributes
    ----------
    scale : str
        The scale on which effects are shown and tested, unless the user names another.
    lam, ridge
        The penalty of matrix completion or None, and that of a factor model or 0.
    effect : (N, T)
        Outcome less counterfactual; meaningful on observed cells.
    beta : (p,)
        The user's slopes, whether or not the fitted cells determine them.
    problem : Problem
        The sample's, in the form that the estimator takes.
    dimensions : list of Clustering
        The clusters, whose codes are the same in every hold-out refit.
    variance : Variance
    """

    def __init__(
        self,
        sample: Sample,
        method: str,
        estimator: Estimator,
        solution: Solution,
        options: Options,
        dimensions: list[Clustering] | None = None,
    ) -> None:
        self.sample, self.panel, self.options = sample, sample.panel, options
        self.method, self.title = method, sample.rules.methods[method].title
        self.estimator, self.solution = estimator, solution
        self.scale = "proportional" if sample.rules.log_link else "level"
        self.problem = sample.problem_for(estimator)
        self.lam: float | None = estimator.hyperparameters.get("lam")
        self.ridge = 0.0 if self.lam is not None else solution.penalty * self.problem.scale
        self.effect = solution.effect(self.problem)
        self.beta = self.problem.user_slopes(solution.slopes)
        kind = options.variance.kind
        self.dimensions = dimensions or cluster_dimensions(self.panel, for_draws=kind.random)
        self.clustering = self.dimensions[0]
        self.variance: Variance = kind(
            FittedModel(
                sample=sample,
                problem=self.problem,
                estimator=estimator,
                solution=solution,
                effect=self.effect,
                dimensions=self.dimensions,
                options=options.variance,
                seed=options.seed,
                stopping=options.stopping,
                execution=options.execution,
            )
        )

    @property
    def clustered(self) -> bool:
        """Whether the clusters are other than the units."""
        return self.clustering.codes.ndim > 1 or self.clustering.size < len(self.panel.units)

    @cached_property
    def att(self) -> float:
        """The ATT."""
        return float(att(self.sample).of(self.effect, self.beta)[0])

    @cached_property
    def n_parameters(self) -> int:
        """The number of free slopes, effects, factors and loadings."""
        additive, structure = self.problem.regression(), self.problem.structure
        (n, t), r = self.effect.shape, self.solution.rank
        free = n - structure.time_effects + t - structure.own(t).shape[1] - r
        return additive.rank - additive.effects.redundant + r * int(free)

    def effects_of(self, rows: Observations) -> Floats:
        """Return each observation's outcome less its counterfactual."""
        return singly(self.sample, rows).each(self.effect, self.beta)

    @property
    def shrinkage(self) -> str:
        """What has shrunk the factors for the sake of prediction; empty if nothing has."""
        return self.estimator.shrinkage(self.solution.rank, self.options.selection.settings)

    @property
    def uses_donor_weights(self) -> bool:
        """Whether the model, or one of those that it averages, is a synthetic control."""
        return any(model.has_donor_weights for model in self.estimator.components)

    @property
    def refit_passes(self) -> list[int]:
        """How many fits each pass of the standard errors takes, to divide a progress bar."""
        return self.variance.passes(
            self.panel, self.options.variance, self.estimator.cohort_specific
        )

    @cached_property
    def leverage(self) -> Floats:
        """The (N, T) leverage of every cell."""
        return self.solution.leverage(self.problem)

    @cached_property
    def extrapolation(self) -> Extrapolation:
        """The variance of the ATT's imputed average over FEct's, and where it comes from."""
        return self.solution.extrapolation(self.problem, att_shares(self.sample))

    def estimate(self, *estimands: Estimand) -> list[Estimates]:
        """Return each set of estimates with its distribution, in one pass over the draws."""
        variance = self.variance
        behind = [variance.clusters(estimand) for estimand in estimands]
        single = [
            _one_cluster(estimand, clusters) & variance.from_clusters
            for estimand, clusters in zip(estimands, behind, strict=True)
        ]
        needed = [at for at, mask in enumerate(single) if not mask.all()]
        draws, left_out = (
            _replicates(source, estimands, needed) for source in (variance, variance.jackknife)
        )
        found = []
        for at, (estimand, clusters) in enumerate(zip(estimands, behind, strict=True)):
            dof = variance.degrees_of_freedom(clusters, estimand)
            estimates = Estimates(
                estimand.of(self.effect, self.beta),
                estimand.count,
                clusters.treated,
                clusters.controls,
                variance.distribution(draws[at], left_out[at], dof).without(single[at]),
                noiseless=np.zeros(estimand.n_groups, dtype=bool),
            )
            proportional = isinstance(estimand, Average) and estimand.scale == "proportional"
            if proportional and self.sample.rules.log_link:
                estimates = self._in_logs(estimates)
            found.append(self._without_zero_variance(estimates, estimand, _per_outcome(estimand)))
        return found

    def _in_logs(self, estimates: Estimates) -> Estimates:
        """Take the inference to the log scale.

        A replicate whose observed total is zero has no log. Dropping it would cut off the lower
        tail, so it counts as half the least ratio that any other has.
        """
        estimates, distribution = replace(estimates, in_logs=True), estimates.distribution
        if self.variance.refits:
            ratios = 1 + np.vstack([estimates.values, distribution.draws, distribution.jackknife])
            floor = ratios.min(axis=0, where=ratios > _NO_NOISE, initial=np.inf) / 2 - 1
            draws, left_out = (
                estimates.to_delta_scale(np.maximum(one, floor))
                for one in (distribution.draws, distribution.jackknife)
            )
            distribution = replace(distribution, draws=draws, jackknife=left_out)
        return replace(estimates, distribution=distribution.without(estimates.without_log))

    def slopes(self) -> Estimates:
        """Return the slopes of the kept covariates."""
        values, variance = self.solution.user_slopes(self.problem), self.variance
        draws, left_out = (
            np.empty((0, len(values)))
            if source is None or self.clustering.size < 2
            else source.replicate_slopes()
            for source in (variance, variance.jackknife)
        )
        clusters = variance.slope_clusters
        dof = variance.degrees_of_freedom(clusters, None)
        single = clusters.treated.effective < _ONE_CLUSTER
        estimates = Estimates(
            values,
            np.full(len(values), self.panel.count_fitted(self.problem.weight > 0)),
            clusters.treated,
            clusters.controls,
            variance.distribution(draws, left_out, dof).without(single),
            noiseless=np.zeros(len(values), dtype=bool),
        )
        per_outcome = np.linalg.norm(self.sample.standardized.whitening, axis=1)
        if self.sample.rules.log_link:
            per_outcome /= self.panel.y.max()
        return self._without_zero_variance(estimates, None, per_outcome)

    def _without_zero_variance(
        self, estimates: Estimates, estimand: Estimand | None, per_outcome: Floats | float
    ) -> Estimates:
        """Take away the standard errors that show no noise, and would give a p-value of zero."""
        values, distribution = estimates.values, estimates.distribution
        if not self.options.variance.enabled:
            return estimates
        rounding = 2 * np.finfo(float).eps * np.abs(self.panel.y).max()
        noise = self.sample.standardized.scale
        if self.sample.rules.log_link:  # units may differ in size by more than `_NO_NOISE`
            noise = float(self.panel.y[self.panel.y > 0].min())
        least = (_NO_NOISE * noise + rounding) * per_outcome
        noiseless = distribution.se <= least
        # Such as the only period before onset, which serves the others as their reference.
        zero = noiseless & (np.abs(values) <= least) & (distribution.se > least).any()
        on_controls = self.variance.sees_only_controls(estimand)
        if np.any(on_controls) and self.sample.constant_controls:
            noiseless |= on_controls & ~np.isnan(distribution.se)
        if not noiseless.any():
            return estimates
        noiseless &= ~zero
        distribution = replace(distribution, draws=np.where(zero, 0, distribution.draws)).without(
            noiseless
        )
        values = np.where(zero, 0, values)
        return replace(estimates, values=values, distribution=distribution, noiseless=noiseless)

    def with_offset(self, offset: Floats) -> "Fit":
        """Refit the same model, with the same draws, with a known (N, T) term added to it."""
        sample, problem = self.sample, self.sample.problem
        with single_threaded_blas():
            if problem.exposure is None:
                problem = replace(problem, y=problem.y - offset)
                sample = replace(sample, standardized=problem.standardize(problem.regression()))
            else:
                problem = replace(problem, exposure=problem.exposure * np.exp(offset))
            return self._refit(replace(sample, problem=problem), self.dimensions)

    def _refit(self, sample: Sample, dimensions: list[Clustering]) -> "Fit":
        problem = sample.problem_for(self.estimator)
        solution = self.estimator.fit_whole(problem, self.options.stopping)
        return Fit(sample, self.method, self.estimator, solution, self.options, dimensions)

    def hold_out(self, hidden: Bools, donors_only: bool = False) -> "Fit":
        """Refit the same model, under the same sample rules and draws, without these cells.

        With ``donors_only``, the never-treated units alone give what units have in common.
        """
        rules = replace(self.options.rules, donors_only=True) if donors_only else self.options.rules
        with single_threaded_blas():
            sample = select_sample(self.panel, rules, hidden)
            dimensions = [one.take(sample.units, sample.periods) for one in self.dimensions]
            return self._refit(sample, dimensions)
