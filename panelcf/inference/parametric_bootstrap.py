"""The parametric bootstrap of Xu (2017), for few treated units.

Each draw rebuilds the panel as fitted values plus a whole time series of errors, and refits.
A never-treated unit takes the residuals of another. A treated unit takes the prediction errors
that a never-treated unit shows when it is left out of the fit and then imputed as if it had that
treated unit's untreated periods. Whole series keep the errors' serial correlation.

A cohort-specific estimator has no fitted values from which to rebuild the whole panel. Its draws
reassign the treatment instead: each treated unit takes the errors of a never-treated one, which
drops out. That is algorithm 4 of Arkhangelsky et al. (2021).

Under a log link, errors grow with a unit's size. So each unit takes the ratios of outcome to fitted
mean from one of the never-treated units that are nearest to it in size.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import chdtri

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.parallel import parallel_map, task_rng
from panelcf.data.panel import Panel
from panelcf.estimators.base import Estimator, Solution, StoppingRule
from panelcf.estimators.problem import Problem
from panelcf.inference.base import BootstrapDiagnostics, FittedModel, Variance, VarianceOptions
from panelcf.inference.clustering import Clustering
from panelcf.inference.degrees_of_freedom import MATCHED_LEVEL, DegreesOfFreedom, HotellingTest
from panelcf.inference.donor_pool import (
    MIN_DONORS,
    ParametricUnavailable,
    check_exchangeable,
    choose_donors,
    donor_residuals,
    error_pool,
)
from panelcf.inference.effective_clusters import EstimateClusters
from panelcf.inference.sampling_distribution import SamplingDistribution
from panelcf.optimize.least_squares import AdditiveRegression
from panelcf.sample.estimands import Average, Estimand, ratio

_STREAM, _POOL_STREAM, _REASSIGNMENT_STREAM, _BALANCE_STREAM = 2, 4, 8, 9
# A mean over more treated units than this hardly depends on how often each takes any one donor.
_MOST_BALANCED = 10
# Only the averages of a cross-section take slopes, and it has no parametric bootstrap.
_NO_SLOPES = np.empty(0)
# For so few units, starting a draw's stream costs more than the draw, and each average repeats it.
_FEW_UNITS = 256
# Draws take some donors more often than others, which this share of a rank makes up for.
_SLACK = 0.25
# How many donors count as being of a unit's size: a quarter of them, within these limits.
_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS = 20, 100

_Result = TypeVar("_Result")
#: Makes a draw's panel and unit counts again from its seed.
_Simulator = Callable[[int], tuple[Problem, Floats]]


class ParametricVariance(Variance):
    """Keeps the fit to every simulated panel."""

    name = "parametric"
    summary_label = "placebo (parametric)"
    table_label = "parametric bootstrap"
    ci_methods = ("normal", "percentile", "basic", "bc")
    random = relies_on_controls = True
    from_clusters = False

    def __init__(self, model: FittedModel) -> None:
        super().__init__(model)
        problem, estimator, size = model.problem, model.estimator, model.options.nboots
        donors = choose_donors(problem, estimator, ~problem.ever_treated)
        donors = donors[self.clustering.codes[donors].argsort()]
        self._simulate: _Simulator
        self._shift, same_as = np.zeros(len(problem.x)), list(range(size))
        if estimator.cohort_specific:
            self._simulate = reassign = _Reassignment.of(model, donors)
            self.n_donors = len(donors)
            if estimator.has_donor_weights and not len(problem.x):
                same_as = reassign.first_alike(size)
            # Reassigned outcomes have FEct's slopes as their truth.
            truth = model.sample.standardized.base_slopes
            self._shift = model.solution.user_slopes(problem) - truth
        elif model.sample.rules.log_link:
            self._simulate = ratios = _RatioResampling.of(model, donors)
            self.n_donors = ratios.neighbours
        else:
            self._simulate = simulate = _ErrorResampling.of(model, donors)
            self.n_donors = simulate.errors.shape[1]
        # Every panel of OLS has the same normal equations, so none needs a fit of its own.
        self._ols = estimator.is_ols and problem.donors is None
        refit = partial(
            _refit, self._simulate, estimator, model.solution, model.stopping.for_draws()
        )
        self._fits: list[Solution | None] = []
        if not self._ols:
            distinct = sorted(set(same_as))
            made = parallel_map(refit, distinct, model.execution, "Bootstrap")
            self._fits = list(map(dict(zip(distinct, made, strict=True)).get, same_as))
        self.diagnostics = BootstrapDiagnostics.count(size, self._fits)

    @classmethod
    def check_panel(cls, panel: Panel) -> None:
        check_exchangeable(panel)

    @classmethod
    def passes(cls, panel: Panel, options: VarianceOptions, cohort_specific: bool) -> list[int]:
        donors = min(int((panel.adoption < 0).sum()), options.nboots)
        return [options.nboots] if cohort_specific else [donors, options.nboots]

    def replicate(self, estimands: Sequence[Estimand]) -> list[Floats]:
        model, problem = self.model, self.model.problem

        def by_ols(additive: AdditiveRegression, y: Floats) -> list[Floats]:
            effect = model.effect + problem.scale * (y - additive.fitted(problem.weight * y))
            return [estimand.of(effect, _NO_SLOPES) for estimand in estimands]

        if self._ols:
            rows = self._each_panel(by_ols)
        else:
            task = partial(_average, self._simulate, model.effect, estimands)
            rows = parallel_map(
                task, list(enumerate(self._fits)), model.execution, "Averages", light=True
            )
        return [np.array(column) for column in zip(*rows, strict=True)]

    def replicate_slopes(self) -> Floats:
        problem = self.model.problem
        if not len(problem.x):
            return np.empty((self.diagnostics.total, 0))
        if self._ols:
            found = self._each_panel(lambda additive, y: additive.slopes(problem.weight * y))
            return problem.user_slopes(np.array(found))
        lost = np.full_like(self._shift, np.nan)
        slopes = [lost if fit is None else fit.user_slopes(problem) for fit in self._fits]
        return np.array(slopes) + self._shift

    def distribution(
        self, draws: Floats, jackknife: Floats, dof: DegreesOfFreedom
    ) -> SamplingDistribution:
        return ParametricDistribution(draws, jackknife, dof)

    def sees_only_controls(self, estimand: Estimand | None) -> Bools | bool:
        return True

    def _uncapped_dof(
        self, clusters: EstimateClusters, estimand: Estimand | None
    ) -> DegreesOfFreedom:
        ones = np.ones(len(clusters.treated.count))
        return DegreesOfFreedom(
            df=(self.n_donors - 1) * ones,
            mean_ratio=ones,
            size=clusters.treated.effective,
            members=sparse.csr_array(clusters.members.shape),  # all share the one donor pool
        )

    def _each_panel(self, use: Callable[[AdditiveRegression, Floats], _Result]) -> list[_Result]:
        """Call ``use`` with FEct's one regression and each draw's outcomes."""
        additive = self.model.problem.regression()

        def task(draw: int) -> _Result:
            return use(additive, self._simulate(draw)[0].y)

        # The regression's factors may not pickle.
        serial = replace(self.model.execution, n_jobs=1)
        return parallel_map(task, range(self.diagnostics.total), serial, "Bootstrap", light=True)


@dataclass(frozen=True)
class ParametricDistribution(SamplingDistribution):
    """Draws whose tails may be heavy, so that critical values are also read from their ranks.

    A mean over many clusters is near normal. One unit's error is not: a few never-treated units are
    far harder to predict than the rest, and the treated one may be among them.
    """

    def _critical_values(self, df: Floats) -> Floats:
        by_rank = _rank_critical_values(self.root, self.dof.df + 1, self.dof.size)
        return np.fmax(super()._critical_values(df), by_rank)

    def _joint_df(self, whitened: Floats, df: float, size: float) -> float:
        return _rank_joint_df(whitened, df, size) if np.isfinite(df) else df


@dataclass(frozen=True)
class _Uniforms:
    """The number between 0 and 1 with which each unit picks its donor in each draw.

    A few treated units get a Latin hypercube sample, so that each takes every donor equally often.
    With independent numbers, their intervals would turn on how often an outlying donor came up.

    Attributes
    ----------
    order : Clustering
        Each unit's place in the main sample's data order.
    balanced : (m,)
        Those treated units.
    strata : (m, B)
        Which of B equal parts of the unit interval each takes in each draw.
    """

    order: Clustering
    seed: int
    stream: int
    balanced: Ints
    strata: Ints

    @classmethod
    def of(cls, model: FittedModel, stream: int) -> "_Uniforms":
        order, size = model.dimensions[0], model.options.nboots
        units = np.flatnonzero(model.problem.ever_treated)
        units = units if len(units) <= _MOST_BALANCED else units[:0]
        strata = [
            task_rng(model.seed, _BALANCE_STREAM, code).permutation(size)
            for code in order.codes[units].tolist()
        ]
        return cls(order, model.seed, stream, units, np.reshape(strata, (len(units), size)))

    def __call__(self, draw: int) -> Floats:
        generate = _cached_uniforms if self.order.size <= _FEW_UNITS else _uniforms
        uniform = generate(self.seed, self.stream, self.order.size, draw)[self.order.codes]
        units = self.balanced
        uniform[units] = (self.strata[:, draw] + uniform[units]) / self.strata.shape[1]
        return uniform


@dataclass(frozen=True)
class _ErrorResampling:
    """Simulates a panel from fitted values and the donors' errors.

    Attributes
    ----------
    fitted : (N, T)
    errors : (1 + patterns, M, T)
        Residuals, then prediction errors for each pattern of untreated periods.
    kind : (N,)
        Which of those each unit draws from.
    """

    problem: Problem
    fitted: Floats
    errors: Floats
    kind: Ints
    uniforms: _Uniforms

    @classmethod
    def of(cls, model: FittedModel, donors: Ints) -> "_ErrorResampling":
        problem, stopping = model.problem, model.stopping.for_draws()
        if len(donors) > (most := max(model.options.nboots, MIN_DONORS)):
            donors = task_rng(model.seed, _POOL_STREAM).permutation(donors)[:most]
        residuals = model.effect / problem.scale
        errors, kind = error_pool(
            problem,
            residuals,
            errors_of=partial(model.estimator.prediction_errors, problem, stopping, model.solution),
            donors=donors,
            never_treated=~problem.ever_treated,
            grouped=bool(len(model.sample.panel.strata)),
            execution=model.execution,
        )
        return cls(problem, problem.y - residuals, errors, kind, _Uniforms.of(model, _STREAM))

    def __call__(self, draw: int) -> tuple[Problem, Floats]:
        uniform = self.uniforms(draw)
        y = self.fitted + self.errors[self.kind, (uniform * self.errors.shape[1]).astype(np.intp)]
        y *= self.problem.imputed | (self.problem.weight > 0)
        return replace(self.problem, y=y), np.ones(len(y))


@dataclass(frozen=True)
class _RatioResampling:
    """Simulates a panel from fitted means, times the donors' ratios of outcome to fitted mean.

    Attributes
    ----------
    mean : (N, T)
    errors : (M, T)
        Those ratios less one, from the smallest donor to the largest.
    first : (N,)
        Each unit draws from so many ``neighbours``, starting with this one.
    inflation : (N, 1)
        What its errors are multiplied by. A unit that is smaller than its median neighbour has
        noisier ratios: at worst, their variance is inverse to its size.
    """

    problem: Problem
    mean: Floats
    errors: Floats
    first: Ints
    neighbours: int
    inflation: Floats
    uniforms: _Uniforms

    @classmethod
    def of(cls, model: FittedModel, donors: Ints) -> "_RatioResampling":
        problem, panel = model.problem, model.sample.panel
        mean = np.where(panel.observed, problem.y - model.effect, 0)
        size = mean.sum(axis=1) / np.maximum(panel.observed.sum(axis=1), 1)
        donors = donors[size[donors] > 0]
        if len(donors) < MIN_DONORS:
            raise ParametricUnavailable(
                f"it needs {MIN_DONORS} never-treated units whose outcomes are not all zero, and "
                f"there are {len(donors)}"
            )
        # In logs. Counts often tie, and rounding error must not then decide their order.
        size = np.round(np.log(np.maximum(size / size.max(), 1e-300)), 6)
        donors = donors[size[donors].argsort(kind="stable")]
        relative = replace(problem, y=np.nan_to_num(ratio(model.effect, mean)))
        errors = donor_residuals(relative, donors, grouped=bool(len(panel.strata)))[donors]
        count = min(
            int(np.clip(len(donors) // 4, _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS)), len(donors)
        )
        middle = sum(np.searchsorted(size[donors], size, side) for side in ("left", "right"))
        first = np.clip((middle - count) // 2, 0, len(donors) - count)
        shortfall = np.maximum(size[donors][first + count // 2] - size, 0)
        inflation = np.exp(shortfall / 2)[:, None]
        return cls(problem, mean, errors, first, count, inflation, _Uniforms.of(model, _STREAM))

    def __call__(self, draw: int) -> tuple[Problem, Floats]:
        uniform = self.uniforms(draw)
        errors = self.errors[self.first + (uniform * self.neighbours).astype(np.intp)]
        y = self.mean * np.maximum(1 + self.inflation * errors, 0)
        return replace(self.problem, y=y), np.ones(len(y))


@dataclass(frozen=True)
class _Reassignment:
    """Simulates a panel by giving each treated unit the FEct residuals of a donor.

    Attributes
    ----------
    fitted, residuals : (N, T)
        FEct's, in the problem's units. A donor's residuals have no gap. For an estimator without
        unit effects, those effects are part of the residuals.
    treated, donors
        Those units, each in the main sample's data order.
    """

    problem: Problem
    fitted: Floats
    residuals: Floats
    treated: Ints
    donors: Ints
    uniforms: _Uniforms

    @classmethod
    def of(cls, model: FittedModel, donors: Ints) -> "_Reassignment":
        problem, standardized, order = model.problem, model.sample.standardized, model.dimensions[0]
        treated, scale = np.flatnonzero(problem.ever_treated), standardized.scale / problem.scale
        grouped = bool(len(model.sample.panel.strata))
        fitted, levels = problem.y - scale * standardized.y, np.zeros((len(problem.y), 1))
        if model.estimator.matches_levels:
            effects = fitted - np.tensordot(standardized.base_slopes, problem.x, 1)
            levels = effects.mean(axis=1, keepdims=True)
        return cls(
            problem,
            fitted=fitted - levels,
            residuals=scale * donor_residuals(standardized, donors, grouped) + levels,
            treated=treated[order.codes[treated].argsort()],
            donors=donors,
            uniforms=_Uniforms.of(model, _REASSIGNMENT_STREAM),
        )

    def first_alike(self, draws: int) -> list[int]:
        """Return for each draw the first one that gives the treated units the same donors.

        Without covariates, donor weights give the two the same fit.
        """
        first: dict[bytes, int] = {}
        keys = (self._origins(draw)[0][self.treated].tobytes() for draw in range(draws))
        return [first.setdefault(key, draw) for draw, key in enumerate(keys)]

    def _origins(self, draw: int) -> tuple[Ints, Floats]:
        """Return whose residuals each unit takes, and 0 for the donors that drop out, else 1."""
        uniform = self.uniforms(draw)
        shuffled = self.donors[uniform[self.donors].argsort()]
        origin, counts = np.arange(len(uniform)), np.ones(len(uniform))
        for unit in self.treated:
            # By its own number, so that a hold-out refit which lost others gives it the same donor.
            donor = self.donors[int(uniform[unit] * len(self.donors))]
            if not counts[donor]:
                donor = shuffled[counts[shuffled].argmax()]
            origin[unit], counts[donor] = donor, 0
        # The rest trade outcomes too, which parts them from their covariates as under the null.
        origin[self.donors[counts[self.donors] > 0]] = shuffled[counts[shuffled] > 0]
        return origin, counts

    def __call__(self, draw: int) -> tuple[Problem, Floats]:
        problem, (origin, counts) = self.problem, self._origins(draw)
        y = (self.fitted + self.residuals[origin]) * (problem.imputed | (problem.weight > 0))
        predictors = problem.predictors and problem.predictors.of_units(origin)
        return replace(problem, y=y, predictors=predictors), counts


def _uniforms(seed: int, stream: int, size: int, draw: int) -> Floats:
    return task_rng(seed, stream, draw).random(size)


_cached_uniforms = lru_cache(maxsize=2000)(_uniforms)


def _refit(
    simulate: _Simulator, estimator: Estimator, main: Solution, stopping: StoppingRule, draw: int
) -> Solution | None:
    problem, counts = simulate(draw)
    return estimator.try_fit(problem, stopping, counts, main)


def _average(
    simulate: _Simulator,
    effect: Floats,
    estimands: Sequence[Estimand],
    item: tuple[int, Solution | None],
) -> list[Floats]:
    """Return each estimate with the error that it has in a panel without any effect."""
    draw, solution = item
    if solution is None:
        return [np.full(estimand.n_groups, np.nan) for estimand in estimands]
    problem = simulate(draw)[0]
    error, found = solution.effect(problem), []
    for one in estimands:
        if problem.exposure is None or not isinstance(one, Average) or one.scale == "level":
            found.append(one.of(effect + error, _NO_SLOPES))
            continue
        placebo = replace(one, outcome=problem.y[one.unit, one.period]).of(error, _NO_SLOPES)
        estimate = one.of(effect, _NO_SLOPES)
        found.append(estimate + placebo * (1 + estimate if one.scale == "proportional" else 1))
    return found


def _rank_critical_values(root: Floats, donors: Floats, size: Floats) -> Floats:
    """Return how many standard errors the (B, G) centred draws rarely exceed.

    One treated unit and M donors are M + 1 alike, so its error is below the donor of rank
    ``0.95 (M + 1)`` that often. Each donor fills ``1 / M`` of the draws, and a mean over as many
    interpolates between ranks. With ``size`` treated units, the draws are so much finer.
    """
    draws, width = len(root), 1 / (donors * size)
    top = np.minimum(MATCHED_LEVEL + (MATCHED_LEVEL + _SLACK) * width, 1)
    high = np.ceil(top * draws).astype(np.intp)
    low = np.minimum(np.rint((top - width) * draws).astype(np.intp), high - 1)
    sums = np.vstack([np.zeros(len(size)), np.sort(np.abs(root), axis=0).cumsum(axis=0)])
    columns = np.arange(len(size))
    mean: Floats = (sums[high, columns] - sums[low, columns]) / (high - low)
    return ratio(mean * (draws - 1) ** 0.5, np.linalg.norm(root, axis=0))


def _rank_joint_df(whitened: Floats, df: float, size: float) -> float:
    """Lower a covariance's degrees of freedom until the (B, q) draws pass its test often enough."""
    draws, q = whitened.shape
    seen = float(np.quantile((whitened**2).sum(axis=1), MATCHED_LEVEL)) * (draws - 1)
    # A donor's own errors are in the covariance and a treated unit's are not, so the far draws
    # look nearer by their donors' leverage. What normal errors explain is spread over a draw's
    # donors, and anything beyond that comes from one.
    usual = min(seen, float(chdtri(q, 1 - MATCHED_LEVEL)))
    leverage = (q + (usual - q) / size + (seen - usual) * size) / (df + 1)
    wanted: float = seen / max(1 - leverage, 0.05)

    def excess(trial: float) -> float:
        return HotellingTest(0, q, trial).critical() - wanted

    if df <= q or excess(df) >= 0:
        return df
    return float(brentq(excess, q, df)) if excess(q) > 0 else float(q)
