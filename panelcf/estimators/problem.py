"""The arrays that an estimator is given, their standard form, and their resamples."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf.data.cell_rows import CellRows
from panelcf.data.predictors import Predictors
from panelcf.optimize.absorb import AbsorbedEffects, Absorber
from panelcf.optimize.least_squares import AdditiveRegression, TwoWayEffects, WithinCellMoments

_Scalar = TypeVar("_Scalar", bound=np.generic)


class Unidentified(Exception):
    """The fitted cells do not determine the model."""


@dataclass(frozen=True)
class EffectStructure:
    """A model's additive fixed effects; ``absorbed``, if given, holds all of them."""

    unit_effects: bool
    time_effects: bool
    absorbed: AbsorbedEffects | None = None

    def regression(
        self,
        weight: Floats,
        x: Floats,
        within_cells: WithinCellMoments | None = None,
        rounding: Floats | None = None,
    ) -> AdditiveRegression:
        """Factor the regression on these effects and the (p, N, T) covariates."""
        if self.absorbed is None:
            effects = TwoWayEffects(weight, self.unit_effects, self.time_effects)
            return AdditiveRegression(effects, weight, x, within_cells, rounding)
        return AdditiveRegression(
            Absorber(weight, self.absorbed), weight, x, within_cells, rounding
        )

    def own(self, n_periods: int) -> Floats:
        """Return the (T, q) known columns on which each unit has its own coefficients."""
        if self.absorbed is None:
            return np.ones((n_periods, int(self.unit_effects)))
        return self.absorbed.own

    @property
    def trends(self) -> bool:
        """Whether each unit has slopes of its own on functions of time."""
        return int(self.own(1).shape[1]) > self.unit_effects

    def take(self, units: Ints, periods: Ints) -> "EffectStructure":
        """Restrict to these units and periods."""
        if self.absorbed is None:
            return self
        return replace(self, absorbed=self.absorbed.take(units, periods))


@dataclass(frozen=True)
class Problem:
    """An imputation problem: fit the untreated cells, and predict the others.

    `as_given` holds the user's own outcome and covariates. `standardize` restates the problem for
    the estimators that are linear in them, and the members from ``scale`` to ``profile`` then lead
    back to the user's units.

    Attributes
    ----------
    y : (N, T)
    x : (p, N, T)
        The covariates that the fixed effects do not absorb.
    weight : (N, T)
        Positive on the cells to fit and zero elsewhere.
    imputed : (N, T) bool
        The observed cells that are not fitted.
    targeted : (N, T) bool
        Those of them that a cohort-specific estimator suits its weights to: the treated ones, or
        in a unit that has none left, those hidden for a test.
    ever_treated : (N,) bool
        The units that are treated at some time, even if those cells were dropped.
    scale : float
        One unit of ``y`` in the user's units.
    base_slopes : (p,)
    whitening : (p, p)
        The user's slopes are ``base_slopes + scale * whitening @ slopes``.
    profile : (1 + p, T)
        The period effects taken out of the user's outcome and covariates, up to a constant.
    within_cells : WithinCellMoments or None
        If the cells are means of rows, how the rows differ from them.
    donors : (N,) bool or None
        If given, only these units estimate the parameters that units have in common.
    predictors : Predictors or None
        What a synthetic control matches, if not the outcomes.
    exposure : (N, T) or None
        Under a log link, what multiplies each cell's mean. It is zero where zeros are separated.
    rows : CellRows or None
        Under a log link, the rows of a cross-section. They hold the user's exposure themselves.
    """

    y: Floats
    x: Floats
    weight: Floats
    imputed: Bools
    targeted: Bools
    ever_treated: Bools
    structure: EffectStructure
    scale: float
    base_slopes: Floats
    whitening: Floats
    profile: Floats
    within_cells: WithinCellMoments | None = None
    donors: Bools | None = None
    predictors: Predictors | None = None
    exposure: Floats | None = None
    rows: CellRows | None = None

    @classmethod
    def as_given(
        cls,
        *,
        y: Floats,
        x: Floats,
        weight: Floats,
        imputed: Bools,
        treated: Bools,
        ever_treated: Bools,
        structure: EffectStructure,
        within_cells: WithinCellMoments | None = None,
        donors: Bools | None = None,
        predictors: Predictors | None = None,
    ) -> "Problem":
        """Pose the problem in the user's own units."""
        p, _, t = x.shape
        return cls(
            y=y,
            x=x,
            weight=weight,
            imputed=imputed,
            targeted=imputed & (treated | ~(treated & imputed).any(axis=1, keepdims=True)),
            ever_treated=ever_treated,
            structure=structure,
            scale=1.0,
            base_slopes=np.zeros(p),
            whitening=np.eye(p),
            profile=np.zeros((1 + p, t)),
            within_cells=within_cells,
            donors=donors,
            predictors=predictors,
        )

    def standardize(self, additive: AdditiveRegression) -> "Problem":
        """Return the standard form of a problem as given; ``additive`` is its FEct regression.

        ``y`` becomes FEct's residual over its root mean square. ``x`` becomes orthonormal, over
        the rows of a cross-section, and orthogonal to the fixed effects. An estimator then finds
        a correction to FEct, which the units and origins of the user's variables cannot affect.
        """
        weight, effects = additive.weight, additive.effects
        total = weight.sum()
        observed = self.imputed | (weight > 0)
        whitening = additive.whitening() * np.sqrt(total)
        x = np.tensordot(whitening.T, additive.within, 1)
        y = self.y - np.vdot(weight, self.y) / total
        spread = np.sqrt(np.vdot(weight, y**2) / total)
        slopes, first = np.zeros(len(x)), y[0].copy()
        inside, left = additive.inside[:, :-1] @ whitening, additive.inside[:, -1]
        for _ in range(2):  # the second pass removes the rounding error of the first
            y -= effects.fitted(weight * y)
            step = (np.tensordot(x, weight * y, 2) + (left - inside @ slopes) @ inside) / total
            y -= np.tensordot(step, x, 1)
            slopes += step
        profile = np.vstack([first - y[0] - slopes @ x[:, 0], additive.profile])
        scale = float(np.sqrt(np.vdot(weight, y**2) / total))
        if scale <= 1e-13 * spread:  # an exact fit: do not blow its rounding error up into data
            y[weight > 0] = 0
            scale = float(spread) or 1.0
        y *= observed / scale
        x *= observed
        problem = replace(
            self,
            y=y,
            x=x,
            scale=scale,
            base_slopes=whitening @ slopes,
            whitening=whitening,
            profile=profile,
        )
        if (within_cells := additive.within_cells) is None:
            return problem
        y, x = problem.deviations(within_cells.y, within_cells.x[additive.kept])
        return replace(problem, within_cells=replace(within_cells, y=y, x=x))

    def deviations(self, y: Floats, x: Floats) -> tuple[Floats, Floats]:
        """Put in standard form (m,) and (p, m) differences from a cell's outcome and covariates."""
        return (y - self.base_slopes @ x) / self.scale, self.whitening.T @ x

    def regression(self, weight: Floats | None = None) -> AdditiveRegression:
        """Factor FEct's regression, under the problem's weights or these."""
        weight = self.weight if weight is None else weight
        return self.structure.regression(weight, self.x, self.within_cells)

    def user_slopes(self, slopes: Floats) -> Floats:
        """Translate (..., p) slopes of the standard form to the user's covariates."""
        return self.base_slopes + self.scale * slopes @ self.whitening.T

    def period_effects(self, slopes: Floats) -> Floats:
        """Return the period effects that ``y - x'slopes`` has lost, in standard form."""
        lost: Floats = self.profile[0] - self.user_slopes(slopes) @ self.profile[1:]
        return lost / self.scale

    def with_covariates(self, which: Ints) -> "Problem":
        """Return a problem as given, with only these of its covariates."""
        return replace(
            self,
            x=self.x[which],
            base_slopes=self.base_slopes[which],
            whitening=np.eye(len(which)),
            profile=self.profile[np.append(0, 1 + which)],
            within_cells=self.within_cells and self.within_cells.covariates(which),
            rows=self.rows and replace(self.rows, gaps=self.rows.gaps[which]),
        )

    def hide(self, cells: Bools) -> "Problem":
        """Return the problem with these fitted cells imputed instead."""
        return replace(self, weight=self.weight * ~cells, imputed=self.imputed | cells)


class Resample:
    """A problem as it would be with ``counts[i]`` copies of unit ``i``.

    Units that are absent and periods left without a fitted cell are cut out, and the weights are
    rescaled to average one, as they would be in a literal copy of the data.
    """

    def __init__(self, problem: Problem, counts: Floats | None = None) -> None:
        n, t = problem.weight.shape
        # Products with ones are several times faster than sums along a short axis.
        totals = problem.weight @ np.ones(t)
        # A unit with nothing of its own to fit can be imputed from the others alone.
        present = (totals > 0) | (not problem.structure.own(1).size)
        present = present if counts is None else present & (counts > 0)
        self.problem, self._drawn = problem, present
        self.all_counts = np.ones(n) if counts is None else counts
        if problem.donors is not None:
            present = present & problem.donors
        self.units: Ints = present.nonzero()[0]
        self.periods: Ints = (present @ problem.weight).nonzero()[0]
        if not len(self.periods):
            raise Unidentified("no untreated observation is left to fit")
        self.counts: Floats = self.all_counts[self.units]
        self.structure = problem.structure.take(self.units, self.periods)
        self.own = self.structure.own(len(self.periods))
        self.y, self.x = self.cut(problem.y), self.cut(problem.x)
        self.within_cells = problem.within_cells and problem.within_cells.take(
            self.units, self.periods
        )
        self.imputed: Bools = self.cut(problem.imputed)
        weight = self.cut(problem.weight)
        self.n_fitted = float((self.counts @ (weight > 0)).sum())
        self.weight_scale = self.n_fitted / float(self.counts @ totals[self.units])
        #: The weight of one copy of each cell.
        self.cell_weight: Floats = weight * self.weight_scale
        #: The weight of all copies together.
        self.weight: Floats = self.cell_weight * self.counts[:, None]
        #: Where a factor model of each rank starts, which serves it under any penalty.
        self.starts: dict[int, Floats] = {}

    def cut(self, grid: NDArray[_Scalar]) -> NDArray[_Scalar]:
        """Restrict a (..., N, T) array to the units and periods present."""
        if len(self.units) < grid.shape[-2]:
            grid = grid.take(self.units, axis=-2)
        if len(self.periods) < grid.shape[-1]:
            grid = grid.take(self.periods, axis=-1)
        return grid

    @property
    def n_units(self) -> float:
        """The number of units, counting copies."""
        return float(self.counts.sum())

    @cached_property
    def additive(self) -> AdditiveRegression:
        """The regression on covariates and effects."""
        return self.structure.regression(self.weight, self.x, self.within_cells)

    @property
    def targets(self) -> Ints:
        """The units that have cells to impute, whether or not they enter the fit."""
        return np.flatnonzero(self._drawn & self.problem.imputed.any(axis=1))

    @cached_property
    def residual(self) -> Floats:
        """The residual of the additive fit, on every cell."""
        return self.y - self.additive.fit_outcome(self.y)

    @cached_property
    def sigma(self) -> float:
        """The residual standard deviation of the additive fit."""
        copies = (self.n_units - len(self.units)) * self.own.shape[1]
        df_resid = max(self.n_fitted - self.additive.df_model - copies, 1)
        return float(np.sqrt(np.vdot(self.weight, self.residual**2) / df_resid))

    def linear_part(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """Regress the outcome less any grid; return slopes, period and absorbed effects."""
        slopes = np.zeros(len(self.x))
        slopes[self.additive.kept] = self.additive.slopes(self.weight * z, self.additive.moments)
        rest = z - slopes.dot(self.x.reshape(len(slopes), z.size)).reshape(z.shape)
        return slopes, *self.additive.effects.shared(self.weight * rest)


def resamples_of(problem: Problem, counts: Floats) -> dict[int, Resample]:
    """Return the resample of each row of (B, N) copies that leaves anything to fit, by its row."""
    samples = {}
    for at, copies in enumerate(counts):
        with suppress(Unidentified):
            samples[at] = Resample(problem, copies)
    return samples


def remainder(
    y: Floats,
    x: Floats,
    structure: EffectStructure,
    slopes: Floats,
    offset: Floats,
    absorbed_coefs: Floats,
) -> Floats:
    """Return ``y`` less the covariates, period effects and absorbed effects."""
    z = y - offset
    if len(slopes):
        z -= (slopes @ x.reshape(len(slopes), -1)).reshape(z.shape)
    if structure.absorbed is not None:
        z -= (structure.absorbed.design @ absorbed_coefs).reshape(z.shape)
    return z
