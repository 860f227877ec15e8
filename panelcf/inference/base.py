"""The interface of a variance: one class for each value of ``vartype``.

The rest of the package never asks which one it has. A new one implements `Variance.replicate` and
`Variance.replicate_slopes`, declares how it differs from the defaults, and takes a line in the
registry.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from panelcf._utils.arrays import Bools, Floats
from panelcf._utils.parallel import Execution
from panelcf.data.panel import Panel
from panelcf.errors import Note
from panelcf.estimators.base import Estimator, Solution, StoppingRule
from panelcf.estimators.problem import Problem
from panelcf.inference.clustering import Clustering
from panelcf.inference.degrees_of_freedom import DegreesOfFreedom, satterthwaite
from panelcf.inference.effective_clusters import ClusterDesign, EstimateClusters
from panelcf.inference.sampling_distribution import SamplingDistribution
from panelcf.sample.estimands import Estimand
from panelcf.sample.rules import Sample


@dataclass(frozen=True)
class VarianceOptions:
    """How uncertainty is measured.

    Attributes
    ----------
    automatic : bool
        Whether ``kind`` is only a default, which the design may still overrule.
    parametric_available : bool
        Whether the parametric bootstrap could serve the fit instead of ``kind``.
    band_draws : int or None
        The normal draws behind a simultaneous band, if the user has set them.
    """

    kind: type["Variance"]
    nboots: int
    alpha: float
    ci_method: str
    use_t: bool
    automatic: bool = False
    parametric_available: bool = False
    band_draws: int | None = None

    @property
    def enabled(self) -> bool:
        """Whether there are standard errors."""
        return self.kind.name is not None

    def disabled(self) -> "VarianceOptions":
        """Return the options of ``se=False``."""
        return replace(self, kind=NoVariance, ci_method="normal", automatic=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedModel:
    """What a variance is given.

    Attributes
    ----------
    problem : Problem
        The sample's, in the form that the estimator takes.
    effect : (N, T)
        Outcome less counterfactual.
    dimensions : list of Clustering
        From `cluster_dimensions`. A hold-out refit keeps the main fit's, so its draws line up.
    """

    sample: Sample
    problem: Problem
    estimator: Estimator
    solution: Solution
    effect: Floats
    dimensions: list[Clustering]
    options: VarianceOptions
    seed: int
    stopping: StoppingRule
    execution: Execution

    @cached_property
    def cell_size(self) -> Floats | None:
        """Under a log link, each cell's (N, T) expected outcome over the largest; else None."""
        if not self.sample.rules.log_link:
            return None
        mean = np.nan_to_num(self.problem.y - self.effect) * self.sample.panel.observed
        # The floor keeps separated zeros among the clusters.
        return np.asarray(np.maximum(mean / mean.max(), 1e-12))


@dataclass(frozen=True)
class BootstrapDiagnostics:
    """How many refits there were, and how many needed a ridge penalty or did not converge."""

    total: int = 0
    penalised: int = 0
    unconverged: int = 0

    @classmethod
    def count(cls, total: int, fits: Iterable[Solution | None]) -> "BootstrapDiagnostics":
        """Look through those refits that were made one by one."""
        made = [fit for fit in fits if fit is not None]
        return cls(
            total,
            penalised=sum(fit.penalty_index > 0 for fit in made),
            unconverged=sum(not fit.converged for fit in made),
        )


class Variance(ABC):
    """One way to measure the uncertainty of a fitted model. Making one does any refitting."""

    #: The value of ``vartype``, and what the summary and a table of several models call it.
    name: ClassVar[str | None]
    summary_label: ClassVar[str]
    table_label: ClassVar[str]
    #: The values of ``ci_method`` that it takes.
    ci_methods: ClassVar[tuple[str, ...]] = ("normal",)
    #: Whether its replicates are estimates from refits, and not the clusters' influences.
    refits: ClassVar[bool] = True
    #: Whether those are ``nboots`` random draws.
    random: ClassVar[bool] = False
    #: Whether it comes from how the clusters differ, which takes many on either side.
    from_clusters: ClassVar[bool] = True
    #: Whether each replicate only reweights the clusters, so that any estimator can share it. If
    #: it also `refits`, it has `resampled_totals`.
    reweights_clusters: ClassVar[bool] = False
    #: Whether it can end up with no noise but that of the controls.
    relies_on_controls: ClassVar[bool] = False
    #: How many dimensions of clusters that do not nest units it takes.
    unnested_dimensions: ClassVar[int] = 0
    #: Whether a small group of an absorbed effect may be made one cluster.
    merges_small_groups: ClassVar[bool] = True
    #: The expected share of the treated units that a random draw holds.
    share_of_units: ClassVar[float] = 1.0

    diagnostics = BootstrapDiagnostics()
    #: The number of never-treated units whose errors stand for the treated's, if any do.
    n_donors = 0
    #: The leave-one-out replicates that BCa intervals need.
    jackknife: "Variance | None" = None

    def __init__(self, model: FittedModel) -> None:
        self.model, self.clustering = model, model.dimensions[0]
        by_period = model.problem.structure.time_effects or bool(model.solution.rank)
        self._design = ClusterDesign(model.sample, self.clustering, by_period, model.cell_size)

    @classmethod
    def supports(cls, estimator: type[Estimator]) -> bool:
        """Whether it can serve this kind of estimator."""
        return True

    @classmethod
    def check_panel(cls, panel: Panel) -> None:
        """Raise if it cannot serve this panel, whatever the model."""
        return

    @classmethod
    def n_leave_one_out(cls, panel: Panel, options: VarianceOptions) -> int:
        """Return how many refits it makes that each leave out one cluster."""
        return 0

    @classmethod
    def passes(cls, panel: Panel, options: VarianceOptions, cohort_specific: bool) -> list[int]:
        """Return how many refits each of its passes makes, to divide a progress bar."""
        sizes = [options.nboots * cls.random, cls.n_leave_one_out(panel, options)]
        return [size for size in sizes if size]

    @abstractmethod
    def replicate(self, estimands: Sequence[Estimand]) -> list[Floats]:
        """Return the (B, G) replicates of each set of G estimates."""

    @abstractmethod
    def replicate_slopes(self) -> Floats:
        """Return the (B, p) replicates of the user's slopes."""

    def resampled_totals(self, values: Floats) -> Floats:
        """Return the (B, m) sums of (clusters, m) values over the copies in each resample."""
        raise NotImplementedError

    def distribution(
        self, draws: Floats, jackknife: Floats, dof: DegreesOfFreedom
    ) -> SamplingDistribution:
        """Return what turns its replicates into covariances and intervals."""
        return SamplingDistribution(draws, jackknife, dof)

    def clusters(self, estimand: Estimand) -> EstimateClusters:
        """Count the clusters behind a set of estimates."""
        return self._design.behind(estimand, count_controls=self.model.options.enabled)

    @cached_property
    def slope_clusters(self) -> EstimateClusters:
        """The clusters behind the slopes."""
        return self._design.behind_slopes(weighted=self.from_clusters)

    def degrees_of_freedom(
        self, clusters: EstimateClusters, estimand: Estimand | None
    ) -> DegreesOfFreedom:
        """Return those of a set of estimates, or with None of the slopes. It needs no replicate."""
        options = self.model.options
        if not options.use_t:
            return DegreesOfFreedom.exact(clusters.treated.effective, clusters.members)
        dof = self._uncapped_dof(clusters, estimand)
        most = options.nboots - 1 if self.random else np.inf
        if len(self.model.dimensions) > 1:
            most = min(most, self.model.dimensions[1].size - 1)
        return replace(dof, df=np.minimum(dof.df, most))

    def _uncapped_dof(
        self, clusters: EstimateClusters, estimand: Estimand | None
    ) -> DegreesOfFreedom:
        return satterthwaite(clusters)

    def sees_only_controls(self, estimand: Estimand | None) -> Bools | bool:
        """Mark the estimates, or with None the slopes, whose noise is all the controls'."""
        return False

    def notes(self) -> Iterator[Note]:
        """Yield any caution about the ATT's standard error that is particular to this variance."""
        yield from ()


class NoVariance(Variance):
    """What a fit with ``se=False`` has: no replicates, and so NaN for every standard error."""

    name = None
    summary_label = table_label = "none"
    refits = from_clusters = False
    unnested_dimensions = 2

    def replicate(self, estimands: Sequence[Estimand]) -> list[Floats]:
        return [np.empty((0, estimand.n_groups)) for estimand in estimands]

    def replicate_slopes(self) -> Floats:
        return np.empty((0, len(self.model.problem.x)))
