"""One fitted model with its inference: all that averages, tests and plots are made from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from panelcf._parallel import one_thread
from panelcf._types import Bools, Floats, Ints
from panelcf.errors import PanelError
from panelcf.fitting.sample import Sample, settle
from panelcf.inference import support
from panelcf.inference.analytic import Analytic
from panelcf.inference.averages import Average
from panelcf.inference.freedom import Freedom
from panelcf.inference.parametric import Parametric
from panelcf.inference.refits import Refits
from panelcf.inference.schemes import Bootstrap, Jackknife, Scheme
from panelcf.inference.spread import Inference, Spread, Tally
from panelcf.inference.support import Clusters
from panelcf.options import Options
from panelcf.panel.order import cluster_codes, data_order
from panelcf.panel.panel import Panel
from panelcf.solvers.blend import Blend
from panelcf.solvers.estimator import Estimator, Solution, Stopping
from panelcf.solvers.extrapolation import Extrapolation
from panelcf.solvers.methods import METHODS
from panelcf.solvers.problem import Problem, Unidentified
from panelcf.solvers.trop import Trop

# A slope with so few effective clusters takes nine tenths of its variation from one.
_LONE = 1.25


@dataclass(frozen=True)
class Estimates:
    """G estimates and their joint spread.

    ``count`` and ``clusters`` are those of the cells averaged, and ``controls`` the untreated
    clusters that they are compared with.
    """

    values: Floats
    count: Ints
    clusters: Clusters
    controls: Clusters
    spread: Spread

    @classmethod
    def join(cls, parts: Sequence["Estimates"]) -> "Estimates":
        """Put side by side estimates that were made from the same draws."""
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.count for part in parts]),
            Clusters.join([part.clusters for part in parts]),
            Clusters.join([part.controls for part in parts]),
            Spread.join([part.spread for part in parts]),
        )

    def take(self, which: Ints | Bools) -> "Estimates":
        """Return some of the estimates."""
        parts = self.clusters.take(which), self.controls.take(which), self.spread.take(which)
        return Estimates(self.values[which], self.count[which], *parts)


def average(
    panel: Panel,
    cells: Bools,
    group: Ints | None = None,
    by_unit: bool = False,
    scale: str = "level",
) -> Average:
    """Describe the averages of these cells; ``group`` has a code for each that carries weight."""
    cells = weighted(panel, cells)
    unit, period = np.nonzero(cells)
    weight = np.ones(len(unit)) if panel.agg_weight is None else panel.agg_weight[cells]
    group = np.zeros(len(unit), dtype=np.intp) if group is None else group
    return Average(unit, period, group, weight, panel.y[cells], by_unit, scale)


def weighted(panel: Panel, cells: Bools) -> Bools:
    """Return those of the cells that count in an average."""
    cells = cells & panel.observed
    return cells if panel.agg_weight is None else cells & (panel.agg_weight > 0)


def att_shares(sample: Sample, cells: Bools | None = None) -> Floats:
    """Return each cell's (N, T) share of the ATT, or of the average over these treated cells."""
    weight, cells = sample.panel.agg_weight, sample.treated if cells is None else cells
    shares: Floats = cells * (1.0 if weight is None else weight)
    return shares / float(shares.sum())


def solve(estimator: Estimator, problem: Problem, stopping: Stopping) -> Solution:
    """Fit the whole sample, or say why that cannot be done."""
    try:
        return estimator.fit(problem, stopping, None, None)
    except Unidentified as reason:
        if estimator.aimed:
            raise PanelError(f"The untreated data cannot carry this model: {reason}.") from None
        raise PanelError(
            f"The untreated data cannot carry this rank: {reason}. Lower r, raise min_t0, or "
            'leave ridge="auto".'
        ) from None


class Fit:
    """An estimator fitted to a sample.

    Attributes
    ----------
    lam, ridge
        The penalty of matrix completion or None, and that of a factor model or 0.
    effect : (N, T)
        Outcome less counterfactual; meaningful on observed cells.
    cluster : (N,)
        Codes below ``n_clusters``, the same for a unit in every hold-out refit.
    """

    def __init__(
        self,
        sample: Sample,
        method: str,
        estimator: Estimator,
        solution: Solution,
        options: Options,
        parent: "Fit | None" = None,
    ) -> None:
        self.sample, self.estimator, self.solution, self.options = (
            sample,
            estimator,
            solution,
            options,
        )
        self.method, self.title = method, METHODS[method].title
        self.lam: float | None = getattr(estimator, "lam", None)
        self.ridge = 0.0 if self.lam is not None else solution.penalty * sample.problem.scale
        self.panel, self.problem = sample.panel, sample.problem
        self.effect = solution.effect(self.problem)
        if parent is not None:
            self.cluster: Ints = parent.cluster[sample.units]
        elif options.variance.drawn:
            self.cluster = cluster_codes(self.panel, data_order(self.panel))
        else:
            self.cluster = np.unique(self.panel.cluster, return_inverse=True)[1]
        self.n_clusters: int = int(self.cluster.max()) + 1 if parent is None else parent.n_clusters
        self._inference = self._infer(options.variance.vartype)
        self._jackknife = self._infer("jackknife" if options.variance.ci_method == "bca" else None)

    def _infer(self, vartype: str | None) -> Inference | None:
        options, model = self.options, (self.problem, self.estimator, self.solution)
        size, solving = options.variance.nboots, (options.stopping, options.execution)
        if vartype is None:
            return None
        if vartype == "analytic":
            return Analytic(self.problem, self.effect, self.cluster, self.n_clusters)
        if vartype == "parametric":
            ranking = self.cluster, self.n_clusters
            design = self.panel.adoption < 0, bool(len(self.panel.strata))
            return Parametric(*model, *design, ranking, size, options.seed, *solving)
        scheme: Scheme = Jackknife(self.cluster, self.n_clusters)
        if vartype == "bootstrap":
            scheme = Bootstrap(self.cluster, self.n_clusters, size, options.seed)
        return Refits(*model, scheme, *solving)

    @property
    def clustered(self) -> bool:
        """Whether clusters hold several units."""
        return self.n_clusters < len(self.panel.units)

    @property
    def members(self) -> dict[Estimator, float]:
        """The models whose mean this is, with their weights; most often the one estimator."""
        if isinstance(self.estimator, Blend):
            return dict(zip(self.estimator.members, self.estimator.weights, strict=True))
        return {self.estimator: 1.0}

    @property
    def shrunk(self) -> str:
        """What has shrunk the factors for the sake of prediction; empty if nothing has."""
        if any(isinstance(model, Trop) for model in self.members):
            return "TROP"
        tuned = getattr(self.estimator, "ridge", None) != self.options.candidates.settings.ridge
        cause = "Matrix completion" if self.lam is not None else "The tuned ridge" * tuned
        return cause if self.solution.rank else ""

    @property
    def tally(self) -> Tally:
        """What became of the replicates."""
        return Tally() if self._inference is None else self._inference.tally

    @cached_property
    def leverage(self) -> Floats:
        """The (N, T) leverage of every cell."""
        return self.solution.leverage(self.problem)

    @cached_property
    def extrapolation(self) -> Extrapolation:
        """The variance of the ATT's imputed average over FEct's, and where it comes from."""
        return self.solution.extrapolation(self.problem, att_shares(self.sample))

    @cached_property
    def _untreated(self) -> Clusters:
        return support.untreated_by_period(self.problem, self.cluster)

    @cached_property
    def _strata(self) -> list[support.Strata]:
        return [support.Strata(self.problem, self.cluster, term) for term in self.panel.strata]

    def _controls(self, one: Average) -> Clusters:
        """Count the untreated clusters in whichever comparison has the fewest."""
        fewest = Clusters.plenty(one.n_groups)
        if self._inference is None:
            return fewest
        if self.problem.structure.time_effects or self.solution.rank:
            fewest = support.compared(one, self._untreated)
        for strata in self._strata:
            fewest = fewest.least(strata.compared(one))
        return fewest

    def _freedom(self, treated: Clusters, controls: Clusters, members: sparse.csr_array) -> Freedom:
        variance, ones = self.options.variance, np.ones(len(treated.count))
        if not variance.use_t:
            return Freedom(np.inf * ones, ones, treated.effective, members)
        if variance.vartype == "parametric":
            shared = sparse.csr_array(members.shape)  # all borrow from the same lenders
            freedom = Freedom((self.tally.lenders - 1) * ones, ones, treated.effective, shared)
        else:
            freedom = support.compare(treated, controls, members, variance.vartype != "analytic")
        most = variance.nboots - 1 if variance.drawn else np.inf
        return replace(freedom, df=np.minimum(freedom.df, most))

    def _sides(self, one: Average) -> tuple[Clusters, Clusters, Freedom]:
        treated, members = support.averaged(one, self.cluster, self.n_clusters)
        controls = self._controls(one)
        return treated, controls, self._freedom(treated, controls, members)

    def freedom(self, one: Average) -> Freedom:
        """Return what the design says about the variances of these averages, without any draw."""
        return self._sides(one)[2]

    def estimate(self, *averages: Average) -> list[Estimates]:
        """Return each set of averages with its spread, in one pass over the draws."""
        vartype = self.options.variance.vartype or "none"
        sides, spreads = [], []
        for one in averages:
            treated, controls, freedom = self._sides(one)
            none = np.empty((0, one.n_groups))
            sides.append((treated, controls))
            spreads.append(Spread(vartype, none, none, freedom))
        # Resampling cannot see the noise of an average with one cluster on either side.
        alone = [(np.minimum(a.count, b.count) < 2) & (vartype != "parametric") for a, b in sides]
        needed = [i for i, mask in enumerate(alone) if not mask.all()]
        if self._inference is not None and needed:
            with one_thread():
                draws = self._inference.replicate([averages[i] for i in needed])
                left_out = [one[:0] for one in draws]
                if self._jackknife is not None:
                    left_out = self._jackknife.replicate([averages[i] for i in needed])
            for i, drawn, left in zip(needed, draws, left_out, strict=True):
                spreads[i] = replace(spreads[i], draws=drawn, jackknife=left).without(alone[i])
        return [
            Estimates(one.of(self.effect), np.bincount(one.group), *side, spread)
            for one, side, spread in zip(averages, sides, spreads, strict=True)
        ]

    def slopes(self) -> Estimates:
        """Return the slopes of the kept covariates."""
        values = self.solution.user_slopes(self.problem)
        draws, left_out = (
            np.empty((0, len(values))) if source is None or self.n_clusters < 2 else source.slopes()
            for source in (self._inference, self._jackknife)
        )
        vartype, p = self.options.variance.vartype or "none", len(values)
        clusters = Clusters(*np.full((3, p), float(self.n_clusters)))
        if self.options.variance.from_clusters:
            clusters = support.behind_slopes(self.problem, self.cluster)
        members = sparse.csr_array((p, self.n_clusters))
        freedom = self._freedom(clusters, Clusters.plenty(p), members)
        spread = Spread(vartype, draws, left_out, freedom).without(clusters.effective < _LONE)
        count = np.full(p, np.count_nonzero(self.problem.weight))
        return Estimates(values, count, clusters, Clusters.plenty(p), spread)

    def hold_out(self, hidden: Bools, donors_only: bool = False) -> "Fit":
        """Refit the same model, under the same sample rules and draws, without these cells.

        With ``donors_only``, the never-treated units alone give what units have in common.
        """
        rules = replace(self.options.rules, donors_only=True) if donors_only else self.options.rules
        with one_thread():
            sample = settle(self.panel, rules, hidden)
            solution = solve(self.estimator, sample.problem, self.options.stopping)
            return Fit(sample, self.method, self.estimator, solution, self.options, self)
