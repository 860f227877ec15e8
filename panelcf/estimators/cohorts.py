"""What SDID and synthetic control share: each cohort's mean against weighted never-treated units.

A cohort is the units that have the same periods to impute. The never-treated units are the donors,
and they alone give the slopes of any covariates.
"""

from dataclasses import dataclass, replace

import numpy as np

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.text import counted
from panelcf.estimators.base import DonorWeights, Estimator, Solution
from panelcf.estimators.problem import Problem, Resample, Unidentified


class DonorWeighting(Estimator):
    """An estimator that imputes each cohort by a weighted mean of the donors."""

    cohort_specific = True
    has_donor_weights = True

    @classmethod
    def why_unsupported(cls, problem: Problem) -> str:
        structure, fitted = problem.structure, problem.weight > 0
        if structure.absorbed is not None or not (
            structure.unit_effects and structure.time_effects
        ):
            effects = "period effects" if cls.matches_levels else "unit and period effects"
            return f'has {effects} and no others, so it takes no force= and nothing after "|"'
        weighted = problem.within_cells is None and np.ptp(problem.weight[fitted]) > 1e-12
        if weighted and not cls.matches_levels:
            return "chooses the weights of its own fit, so it takes agg_weights but no others"
        if (
            problem.targeted[:, :-1] & ((fitted | problem.imputed) & ~problem.targeted)[:, 1:]
        ).any():
            return "is for a treatment that stays on, and here it reverses"
        if gapped := int((~fitted & ~problem.imputed).any(axis=1).sum()):
            units = counted(gapped, "unit")
            return f"needs a balanced panel, and there are gaps in {units} (see max_missing)"
        if not (donors := _donor_pool(problem)).any():
            return "compares the treated with never-treated units, and there is none"
        if Resample(replace(problem, donors=donors)).additive.null_direction.any():
            return "estimates its slopes on the never-treated units, which do not identify them all"
        return ""


@dataclass(frozen=True)
class Cohort:
    """Units that are matched together.

    Attributes
    ----------
    units, shares : (n,)
        Its members, and the weight of each in their mean.
    size : float
        How many they are, with a resample's copies.
    path : (T,)
        Their mean outcome.
    fitted, after : (T,) bool
        The periods to match, and those whose effects are wanted.
    """

    units: Ints
    shares: Floats
    size: float
    path: Floats
    fitted: Bools
    after: Bools


@dataclass(frozen=True)
class CohortSolution(Solution):
    """The fit to C cohorts.

    A draw keeps no donor weights, which grow with the units, as the jackknife's draws do.

    Attributes
    ----------
    imputed : (C, T) bool
    paths : (C, T)
        The synthetic controls.
    time_weights : (C, T)
        A unit's gap to its synthetic control is averaged with these weights, and taken out.
    level_gaps : (C,)
        What is then put back: the cohort's own mean gap, if the method has no intercept.
    mean : (T,)
        The donors' plain mean.
    alone : (m,)
        The units that make up the last m cohorts, one each.
    predictor_weights : (C, k) or None
    """

    imputed: Bools
    paths: Floats
    time_weights: Floats
    level_gaps: Floats
    mean: Floats
    alone: Ints
    predictor_weights: Floats | None

    def effect(self, problem: Problem, units: Ints | None = None) -> Floats:
        z = _net_of_covariates(problem, self.slopes)
        # A unit with no synthetic control takes its residual from the donors' two-way fit.
        effect: Floats = z - self.mean
        effect -= effect.mean(axis=1, keepdims=True)
        treated, shared = problem.targeted.any(axis=1), len(self.paths) - len(self.alone)
        cohort = np.full(len(z), -1)
        cohort[treated] = matching(problem.imputed[treated], self.imputed[:shared])
        cohort[self.alone] = np.arange(shared, len(self.paths))
        member, cohort = cohort >= 0, cohort[cohort >= 0]
        gap = z[member] - self.paths[cohort]
        intercept = (gap * self.time_weights[cohort]).sum(axis=1) - self.level_gaps[cohort]
        effect[member] = gap - intercept[:, None]
        return effect * problem.scale


class CohortData:
    """The cohorts and donors of a problem, or of ``counts[i]`` copies of each unit.

    A method that ``matches_levels`` could not impute unlike controls as one cohort. So if a
    backtest gives controls a pseudo-treatment, each of them is matched alone. Such a method also
    weights the units in a cohort's mean, by their fit weights before treatment.

    Attributes
    ----------
    donors, copies : (D,)
        The never-treated units that have nothing hidden, and how often the resample has each.
    controls : (D, T)
        Their outcomes. Like the cohorts', they are net of the covariates.
    cohorts : list of Cohort
    """

    def __init__(self, problem: Problem, counts: Floats | None, matches_levels: bool) -> None:
        copies = np.ones(len(problem.y)) if counts is None else counts
        pool = _donor_pool(problem)
        self.donors: Ints = np.flatnonzero(pool & (copies > 0))
        if not len(self.donors) or not (problem.imputed | (problem.weight > 0)).all():
            raise Unidentified("it needs a balanced panel with a never-treated unit")
        self._slopes: Floats = np.empty(0)
        self._null_direction = None
        if len(problem.x):
            sample = Resample(replace(problem, donors=pool), counts)
            self._slopes = sample.linear_part(sample.y)[0]
            self._null_direction = sample.additive.null_direction
        self._net = _net_of_covariates(problem, self._slopes)
        z = self._net + problem.period_effects(self._slopes)
        self.copies, self.controls = copies[self.donors], z[self.donors]
        self._is_draw, self._matches_levels = counts is not None, matches_levels

        members = problem.targeted.any(axis=1) & (copies > 0)
        alone = members & ~problem.ever_treated & matches_levels
        self._alone = np.flatnonzero(alone)
        self.cohorts = []
        for units in [*_by_pattern(problem.imputed, members & ~alone), *self._alone[:, None]]:
            fitted = ~problem.imputed[units[0]]
            # Weights that also targeted a period hidden by itself would go to its neighbours.
            run = np.cumsum(fitted)
            after = ~fitted & (run[:, None] == run[problem.targeted[units].any(axis=0)]).any(axis=1)
            shares = copies[units]
            if matches_levels:
                shares = shares * problem.weight[units].sum(axis=1)
            shares, size = shares / shares.sum(), float(copies[units].sum())
            self.cohorts.append(Cohort(units, shares, size, shares @ z[units], fitted, after))

    def solution(
        self,
        unit_weights: list[Floats],
        time_weights: list[Floats],
        *,
        predictor_weights: Floats | None = None,
        penalty: float = 0.0,
        unique: bool = True,
    ) -> CohortSolution:
        """Return the fit that each cohort's weights on the donors and its fitted periods give."""
        shape = len(self.cohorts), self._net.shape[1]
        by_unit, by_time = np.reshape(unit_weights, (shape[0], len(self.donors))), np.zeros(shape)
        code, imputed = np.full(len(self._net), -1), np.ones(shape, dtype=bool)
        level_gaps, shares = np.zeros(shape[0]), np.zeros(len(self._net))
        for at, (cohort, weights) in enumerate(zip(self.cohorts, time_weights, strict=True)):
            code[cohort.units], imputed[at], by_time[at, cohort.fitted] = (
                at,
                ~cohort.fitted,
                weights,
            )
            shares[cohort.units] = cohort.shares
            if self._matches_levels:
                level_gaps[at] = by_time[at] @ (cohort.path - by_unit[at] @ self.controls)
        controls = self._net[self.donors]
        found = DonorWeights(
            code,
            shares,
            self.donors,
            unit_weights=by_unit,
            time_weights=by_time,
            predictor_weights=predictor_weights,
            intercept=not self._matches_levels,
            unique=unique,
        )
        return CohortSolution(
            self._slopes,
            imputed=imputed,
            paths=by_unit @ controls,
            time_weights=by_time,
            level_gaps=level_gaps,
            mean=controls.mean(axis=0),
            alone=self._alone,
            null_direction=self._null_direction,
            donor_weights=None if self._is_draw else found,
            predictor_weights=predictor_weights,
            penalty=penalty,
        )


def _donor_pool(problem: Problem) -> Bools:
    return np.asarray(~problem.ever_treated & ~problem.imputed.any(axis=1))


def _net_of_covariates(problem: Problem, slopes: Floats) -> Floats:
    return problem.y - np.tensordot(slopes, problem.x, 1) if len(slopes) else problem.y


def _by_pattern(imputed: Bools, units: Bools) -> list[Ints]:
    """Group the marked units by their row of ``imputed``."""
    groups: dict[bytes, list[int]] = {}
    for unit in np.flatnonzero(units).tolist():
        groups.setdefault(imputed[unit].tobytes(), []).append(unit)
    return [np.array(group) for group in groups.values()]


def matching(rows: Bools, patterns: Bools) -> Ints:
    """Return which of the (C, T) patterns each of the (n, T) rows equals, or -1."""
    # Of all rows, only the pattern itself scores the number of its marks.
    row, pattern = np.nonzero(rows @ np.where(patterns, 1.0, -1.0).T == patterns.sum(axis=1))
    found = np.full(len(rows), -1)
    found[row] = pattern
    return found
