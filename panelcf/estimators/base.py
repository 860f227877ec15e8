"""The interface of an estimator: a problem and unit counts in, counterfactuals out.

The rest of the package relies on nothing else, and never asks for an estimator's class. A new
estimator implements `Estimator.fit` and `Solution.effect`, declares what else it offers, and takes
a line in the registry. The other members are defaults that serve any estimator.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf.errors import PanelError
from panelcf.estimators.extrapolation import Extrapolation, of_weights
from panelcf.estimators.problem import Problem, Unidentified


@dataclass(frozen=True)
class StoppingRule:
    """Stop once no fitted or imputed value moves by ``tol`` residual standard deviations."""

    tol: float = 1e-7
    max_iter: int = 5000
    #: A tighter tolerance for unpenalised factors, if they have one.
    strict: float = np.inf
    #: Such a search is given up if it keeps gaining less than this share of the sum of squares.
    least_gain: float = 0.0
    #: Whether a search may take a quicker route, which very rarely ends at another local minimum.
    rough: bool = False
    #: Whether the fit serves only for a score of cross-validation.
    only_scored: bool = False

    def relaxed(self) -> "StoppingRule":
        """Return the limits for folds, whose own noise dwarfs a looser tolerance."""
        return replace(self, tol=max(self.tol, min(1000 * self.tol, 1e-4)), rough=True)

    def for_draws(self) -> "StoppingRule":
        """Relax all but least squares, whose slow runaway could pass for a minimum.

        Such a draw is an outlier, and a few of those inflate a standard error. But following each
        runaway down to rounding error would take longer than all the other draws together.
        """
        return replace(self.relaxed(), strict=self.tol, least_gain=1e-9, rough=False)

    def tolerance_under(self, penalty: float) -> float:
        """Return the tolerance of a search for factors that begins afresh under this penalty."""
        return float(self.tol if penalty else min(self.tol, self.strict))


@dataclass(frozen=True)
class Hyperparameters:
    """The user's ``r``, ``lam`` and ``ridge``, and TROP's three. None leaves one to the method.

    ``tune_ridge`` says whether the scheme of cross-validation can judge a ridge penalty.
    """

    ranks: tuple[int, ...] | None = None
    lams: tuple[float, ...] | None = None
    ridge: float | None = None
    tune_ridge: bool = False
    decay: float | None = None
    likeness: float | None = None
    lam_ratio: float | None = None


@dataclass(frozen=True)
class DonorWeights:
    """The weights of a synthetic control for each of C cohorts.

    Attributes
    ----------
    cohort : (N,)
        Each unit's cohort, or -1.
    member_shares : (N,)
        Each unit's weight in the mean of its cohort.
    donors : (D,)
        The never-treated units that have nothing hidden.
    unit_weights : (C, D)
    time_weights : (C, T)
        The periods in which a unit's gap to its synthetic control is measured, and taken out.
    predictor_weights : (C, k) or None
    intercept : bool
        Whether all of that gap is taken out, and not just its deviation from the cohort's mean.
    unique : bool
        Whether no other unit weights fit as well.
    """

    cohort: Ints
    member_shares: Floats
    donors: Ints
    unit_weights: Floats
    time_weights: Floats
    predictor_weights: Floats | None
    intercept: bool
    unique: bool

    def on_cells(self, shares: Floats) -> Floats:
        """Return each cell's (N, T) weight in the average of counterfactuals with these shares."""
        member, weights = self.cohort >= 0, np.zeros_like(shares)
        cohort, passed = self.cohort[member], np.zeros_like(self.time_weights)
        own = shares[member].sum(axis=1)
        if not self.intercept:
            own -= np.bincount(cohort, own)[cohort] * self.member_shares[member]
        weights[member] = own[:, None] * self.time_weights[cohort]
        np.add.at(passed, cohort, (shares - weights)[member])
        weights[self.donors] = self.unit_weights.T @ passed
        return weights


#: Given (N, T) coefficients on the predictions and (p,) ones on the slopes, it returns each fitted
#: cell's (N, T) influence on that linear combination.
Influence = Callable[[Floats, Floats | float], Floats]


@dataclass(frozen=True)
class Solution(ABC):
    """What a fit keeps, in the units of its problem. Every draw has one, so it is small.

    Attributes
    ----------
    slopes : (p,)
    penalty : float
        The ridge penalty on each unit's loadings.
    penalty_index : int
        Where the automatic ridge stopped along its path; 0 if it applied none.
    null_direction : (p,) or None
        A change of the slopes that leaves every fitted value as it is.
    donor_weights : DonorWeights or None
        Those of a synthetic control. A draw need not keep them.
    """

    slopes: Floats
    converged: bool = field(default=True, kw_only=True)
    iterations: int = field(default=0, kw_only=True)
    penalty: float = field(default=0.0, kw_only=True)
    penalty_index: int = field(default=0, kw_only=True)
    null_direction: Floats | None = field(default=None, kw_only=True)
    donor_weights: DonorWeights | None = field(default=None, kw_only=True)

    @abstractmethod
    def effect(self, problem: Problem, units: Ints | None = None) -> Floats:
        """Return the (N, T) outcome less counterfactual in the user's units; NaN if there is none.

        With ``units``, the rows of the others need not mean anything.
        """

    @classmethod
    def batch_effects(
        cls, batch: Sequence[Self], problem: Problem, units: Ints
    ) -> Iterator[Floats]:
        """Yield the `effect` of each of several solutions."""
        return (solution.effect(problem, units) for solution in batch)

    @property
    def components(self) -> tuple["Solution", ...]:
        """The fits of `Estimator.components`."""
        return (self,)

    @property
    def rank(self) -> int:
        """The number of latent factors."""
        return 0

    def factor_part(self, problem: Problem) -> tuple[Floats, Floats]:
        """Return the (N, rank) loadings and the (T, rank) factors."""
        return np.empty((len(problem.y), 0)), np.empty((problem.y.shape[1], 0))

    def leverage(self, problem: Problem) -> Floats:
        """Return the variance that a unit's own coefficients give each of its predictions."""
        return np.full(problem.y.shape, np.nan)

    def extrapolation(self, problem: Problem, shares: Floats) -> Extrapolation:
        """Compare with FEct's the variance of the average that has these (N, T) shares."""
        if self.donor_weights is not None:
            return of_weights(problem, self.donor_weights.on_cells(shares), shares)
        return Extrapolation(np.nan, shares.sum(axis=1), shares.sum(axis=0))

    def influence_function(self, problem: Problem, effect: Floats) -> Influence:
        """Return the derivative in the cells' weights, if the estimator declares one."""
        raise NotImplementedError

    def user_slopes(self, problem: Problem) -> Floats:
        """Return the user's slopes, with NaN for any that the fitted cells do not determine."""
        slopes = problem.user_slopes(self.slopes)
        if self.null_direction is not None:
            size = np.linalg.norm(problem.whitening, axis=1) * np.linalg.norm(self.null_direction)
            slopes[np.abs(problem.whitening @ self.null_direction) > 1e-7 * size] = np.nan
        return slopes


class Estimator(ABC):
    """A way to impute untreated outcomes: a frozen dataclass whose fields are its settings."""

    #: Whether it is given the problem in standard form, and not the outcome and covariates as
    #: they are. That suits an estimator whose model includes FEct's.
    standardizes: ClassVar[bool] = False
    #: Whether it is ordinary least squares on the covariates and the fixed effects.
    is_ols: ClassVar[bool] = False
    #: Whether its solutions have an `influence_function`, which gives an analytic variance.
    has_influence_function: ClassVar[bool] = False
    #: Whether its fit depends on which cells are treated. It then has no model of the other cells.
    cohort_specific: ClassVar[bool] = False
    #: Whether it matches each cohort's mean path with a synthetic control, in a balanced panel.
    has_donor_weights: ClassVar[bool] = False
    #: Whether it has no unit effects, so that a cohort's level must be matched too.
    matches_levels: ClassVar[bool] = False
    #: Whether its factors can run away, so that it is held to limits on leverage and extrapolation.
    may_extrapolate: ClassVar[bool] = False
    #: Whether a draw keeps a row for every treated unit, so that draws take much memory.
    keeps_treated_rows: ClassVar[bool] = False

    @classmethod
    def why_unsupported(cls, problem: Problem) -> str:
        """Say what about this problem it cannot take, in words that follow "it"; or return ""."""
        return ""

    @classmethod
    def candidates(
        cls, problem: Problem, treated: Bools, asked: Hyperparameters
    ) -> list["Estimator"]:
        """Return the models among which cross-validation chooses, simplest first."""
        return [cls()]

    @classmethod
    def fit_path(
        cls, path: Sequence["Estimator"], problem: Problem, stopping: StoppingRule
    ) -> list[Solution | None]:
        """Fit candidates in turn, each started at the last; None where one is unidentified."""
        fits: list[Solution | None] = []
        for estimator in path:
            fits.append(estimator.try_fit(problem, stopping, start=fits[-1] if fits else None))
        return fits

    @classmethod
    def cv_plot_labels(cls, title: str, row: Mapping[str, Any]) -> tuple[str, str, str]:
        """Return a candidate's series, the setting that varies along it, and its own value.

        ``row`` is from the table of cross-validation. Its entry ``repeats_rank`` says whether an
        earlier candidate of the method has the same rank.
        """
        return title, "", ""

    @abstractmethod
    def fit(
        self,
        problem: Problem,
        stopping: StoppingRule,
        counts: Floats | None,
        start: Solution | None,
    ) -> Solution:
        """Fit ``counts[i]`` copies of each unit, or one. ``start`` is a nearby fit, if it helps.

        Raises ``Unidentified`` if the fitted cells do not determine the model.
        """

    def with_settings(self, asked: Hyperparameters) -> "Estimator":
        """Return this fallback for data too small to tune, under any settings that were given."""
        return self

    def treats_periods_alike(self, problem: Problem) -> bool:
        """Whether it can be fitted to all periods, singling out none, as a conformal test needs."""
        return not self.cohort_specific

    def describe(self) -> str:
        """Name the model and its settings, for a summary."""
        return repr(self)

    def summary_rows(self) -> dict[str, str]:
        """Return any settings other than r, lam and ridge, as rows of the summary."""
        return {}

    def table_note(self) -> str:
        """Return the same settings as a note for a table of several models."""
        return ""

    def shrinkage(self, rank: int, asked: Hyperparameters) -> str:
        """Name what shrinks the factors of a fit for the sake of prediction, if anything does."""
        return ""

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """Its settings by name."""
        return dict(vars(self))

    @property
    def components(self) -> dict["Estimator", float]:
        """The models whose mean this is, with their weights; most often itself alone."""
        return {self: 1.0}

    def fit_whole(
        self, problem: Problem, stopping: StoppingRule, start: Solution | None = None
    ) -> Solution:
        """Fit the whole sample, or tell the user why that cannot be done."""
        try:
            return self.fit(problem, stopping, None, start)
        except Unidentified as reason:
            if self.cohort_specific:
                raise PanelError(
                    f"The untreated data cannot identify this model: {reason}."
                ) from None
            unpenalised = self.hyperparameters.get("ridge") == 0
            cure = 'Lower r, raise min_t0, or leave ridge="auto".' if unpenalised else "Lower r."
            text = f"The untreated data cannot identify a model of this rank: {reason}. {cure}"
            raise PanelError(text) from None

    def try_fit(
        self,
        problem: Problem,
        stopping: StoppingRule,
        counts: Floats | None = None,
        start: Solution | None = None,
    ) -> Solution | None:
        """Like ``fit``, but return None for a model that is not determined."""
        try:
            return self.fit(problem, stopping, counts, start)
        except Unidentified:
            return None

    def refitter(self, problem: Problem, stopping: StoppingRule, main: Solution) -> "Refitter":
        """Return what fits the model to resamples, given its ``main`` fit to the whole sample."""
        return Refitter(self, problem, stopping, main)

    def prediction_errors(
        self, problem: Problem, stopping: StoppingRule, main: Solution, patterns: Floats, unit: int
    ) -> Floats:
        """Return a control's (P, T) errors, had it been fitted under each of P rows of weights.

        They are in the problem's units, and mean nothing in the periods that the control lacks.
        """
        errors = np.full(patterns.shape, np.nan)
        for error, pattern in zip(errors, patterns, strict=True):
            hidden = (np.arange(len(problem.y)) == unit)[:, None] & (pattern == 0)
            held_out = problem.hide(hidden & (problem.weight > 0))
            if (solution := self.try_fit(held_out, stopping, start=main)) is not None:
                error[:] = solution.effect(held_out)[unit] / problem.scale
        return errors


@dataclass(frozen=True)
class Refitter:
    """Fits a model to resamples one by one. A subclass may solve a batch of them together."""

    estimator: Estimator
    problem: Problem
    stopping: StoppingRule
    main: Solution
    #: The most resamples that `fit` should be given at once.
    batch_size: int = 1

    def fit(self, counts: Floats) -> list[Solution | None]:
        """Fit each row of (B, N) copies of the units; None where the model is not determined."""
        return [self.fit_one(copies) for copies in counts]

    def fit_one(self, copies: Floats) -> Solution | None:
        """Fit one resample by itself."""
        return self.estimator.try_fit(self.problem, self.stopping, copies, self.main)

    def pilot(
        self, counts: Callable[[int], Floats], total: int
    ) -> tuple["Refitter", list[Solution | None]]:
        """Learn from the first of a ``total`` of resamples how best to fit the rest.

        Returns the refitter for the rest, and any of the first fits that need not be made again.
        """
        return self, []
