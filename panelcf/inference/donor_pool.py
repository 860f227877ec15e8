"""The donor pool of the parametric bootstrap: never-treated units, and their errors."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.parallel import Execution, parallel_map
from panelcf.data.panel import Panel
from panelcf.errors import PanelError
from panelcf.estimators.base import Estimator
from panelcf.estimators.problem import Problem
from panelcf.optimize.absorb import AbsorbedEffects, SparseRegression
from panelcf.optimize.row_regressions import RowRegressions

_MOST_CORRELATION = 0.99
#: The fewest units whose errors can stand for others'.
MIN_DONORS = 10
_LARGEST_POOL = 2**26
# A donor with more than this share of its group's effects is fitted too well, and predicted worse.
_SMALL_GROUP = 1.1 / MIN_DONORS
_LEAST_SCALE = 0.1
_SPAN_TOLERANCE = 1e-7


class ParametricUnavailable(PanelError):
    """The design has no donor pool to offer; ``reason`` completes "it cannot be used, as"."""

    def __init__(self, reason: str, cure: str = "") -> None:
        super().__init__(f'vartype="parametric" cannot be used, as {reason}. {cure}'.strip())
        self.reason, self.cure = reason, cure

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.reason, self.cure)


def check_exchangeable(panel: Panel) -> None:
    """Raise if the units' errors cannot be exchanged."""
    if len(set(panel.cluster.tolist())) < len(panel.units):
        raise ParametricUnavailable(
            f'it treats units as independent, so it cannot cluster by "{panel.names.cluster}"',
            "Aggregate the data to that level.",
        )
    if panel.respondents is not None:
        raise ParametricUnavailable(
            "it treats the units' errors as exchangeable, and in repeated cross-sections they are "
            "means of different numbers of rows",
            "If the units are about equally large, fit their means.",
        )
    if panel.fit_weight is not None:
        raise ParametricUnavailable(
            "it treats the units' errors as exchangeable, and weights in the fit imply unequal "
            "variances",
            "Use agg_weights alone.",
        )


def choose_donors(problem: Problem, estimator: Estimator, never_treated: Bools) -> Ints:
    """Return the complete never-treated units if they suffice, or else the half-complete ones."""
    seen, wanted = problem.weight > 0, problem.targeted.any(axis=0)
    # Reassignment must leave half of the donors to compare with.
    least = max(MIN_DONORS, 2 * np.count_nonzero(~never_treated) * estimator.cohort_specific)
    able = never_treated & seen.all(axis=1)
    if able.sum() < least:
        halves = [2 * seen[:, part].sum(axis=1) >= part.sum() for part in (wanted, ~wanted)]
        able = never_treated & halves[0] & halves[1]
    if able.sum() < least:
        raise ParametricUnavailable(
            "placebo errors come from never-treated units that are observed at least half of the "
            f"time; this fit needs {least} and there are {able.sum()}"
        )
    return np.flatnonzero(able)


def error_pool(
    problem: Problem,
    residuals: Floats,
    errors_of: Callable[[Floats, int], Floats],
    donors: Ints,
    never_treated: Bools,
    grouped: bool,
    execution: Execution,
) -> tuple[Floats, Ints]:
    """Return the (1 + patterns, M, T) errors, and which of those sets each unit draws from.

    The first are the donors' residuals, and the rest their prediction errors under each of the
    treated's patterns of fitted periods. ``grouped`` says that absorbed effects group the units.
    """
    patterns, pattern = np.unique(problem.weight[~never_treated], axis=0, return_inverse=True)
    if patterns.size * len(donors) > _LARGEST_POOL:
        raise ParametricUnavailable(
            f"it is for few treated units, and these have {len(patterns):,} different patterns of "
            "untreated periods"
        )
    found = parallel_map(partial(errors_of, patterns), donors.tolist(), execution, "Placebo units")
    errors, seen = np.stack(found, axis=1), problem.weight[donors] > 0
    usable = (np.isfinite(errors) | ~seen).all(axis=(0, 2))
    if usable.sum() < MIN_DONORS:
        raise ParametricUnavailable(
            f"it needs {MIN_DONORS} never-treated units that the others can predict, and only "
            f"{usable.sum()} can be",
            "Use a simpler model.",
        )
    donors, errors, seen = donors[usable], errors[:, usable], seen[usable]
    residuals = residuals[donors]
    if not seen.all():
        residuals = interpolate_ar1(np.where(seen, residuals, 0), seen)
        errors = _interpolate_beside(errors, residuals, seen)
    if grouped:
        scale = np.maximum(_residual_scale(problem, donors), _LEAST_SCALE)
        residuals, errors = residuals / scale, errors * scale
    kind = np.zeros(len(problem.y), dtype=np.intp)
    kind[~never_treated] = 1 + pattern.ravel()
    return np.concatenate([residuals[None], errors]), kind


def donor_residuals(problem: Problem, donors: Ints, grouped: bool) -> Floats:
    """Return the (N, T) residuals of FEct, with the donors' made whole and of an error's size."""
    outcomes = problem.y.copy()
    outcomes[donors] = interpolate_ar1(outcomes[donors], problem.weight[donors] > 0)
    if grouped:
        scale = _residual_scale(problem, donors)
        if lone := np.count_nonzero(scale < _LEAST_SCALE):
            raise ParametricUnavailable(
                f"{lone} never-treated units are alone in their groups, and fit exactly"
            )
        outcomes[donors] /= scale
    return outcomes


def _residual_scale(problem: Problem, donors: Ints) -> Floats:
    """Return the (M, 1) size of each donor's residual, relative to its error.

    A small group's effects take up a share of a step in one member's outcome. Its residual has
    ``1 - share`` times the error's variance, and its prediction error the inverse of that.
    """
    absorbed, (m, t) = problem.structure.absorbed, (len(donors), problem.y.shape[1])
    if absorbed is None:
        return np.ones((m, 1))
    rows = RowRegressions(problem.weight, absorbed.own, np.empty((t, 0)), 0.0)
    regression, imputed_count = _by_group(rows, absorbed), problem.imputed.sum(axis=0) * 1.0
    # A unit's own effects cannot see these steps, so the design alone gives their fit.
    steps = (
        (imputed_count - rows.coefficients(imputed_count).T @ rows.basis.T) * (problem.weight > 0)
    )[donors]
    cells = (donors[:, None] * t + np.arange(t)).ravel()
    by_donor = sparse.csr_array((steps.ravel(), cells, np.arange(m + 1) * t), (m, problem.y.size))
    moments, fitted = by_donor @ regression.design, np.zeros(m)
    for turn in _independent_sets(_linked(regression.design, t)[donors]):
        own = moments[turn]
        fitted[turn] = own @ regression.inverse(own.sum(axis=0)[:, None])[:, 0]
    size = (steps**2).sum(axis=1)
    shares = np.divide(fitted, size, np.zeros(m), where=size > 1e-9)
    return np.sqrt(np.where(shares > _SMALL_GROUP, np.maximum(1 - shares, 0), 1))[:, None]


def _by_group(rows: RowRegressions, absorbed: AbsorbedEffects) -> SparseRegression:
    """Return the regression on the effects, without the periods' if the groups' span them.

    Those lead the design, and would link every unit with every other.
    """
    if (rest := absorbed.design[:, len(absorbed.own) :]).shape[1]:
        regression, generic = SparseRegression(rows, rest), absorbed.generic()
        own, common = regression.solve(rows.weight * generic)
        missed = generic - regression.predict(own, common)
        if np.abs(missed[rows.weight > 0]).max() < _SPAN_TOLERANCE:
            return regression
    return SparseRegression(rows, absorbed.design)


def _linked(design: sparse.csr_array, n_periods: int) -> Ints:
    """Return a code for each unit, the same for those that a chain of shared effects links."""
    (cell, column), n = design.nonzero(), design.shape[0] // n_periods
    size = n + design.shape[1]
    links = sparse.csr_array((np.ones(len(cell)), (cell // n_periods, n + column)), (size, size))
    codes: Ints = connected_components(links, directed=False)[1][:n]
    return codes


def _independent_sets(codes: Ints) -> list[Ints]:
    """Split the positions into the fewest sets in which no code recurs, so each takes one solve."""
    order = codes.argsort(kind="stable")
    turn = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return np.split(order[turn.argsort(kind="stable")], np.cumsum(np.bincount(turn))[:-1])


def interpolate_ar1(errors: Floats, seen: Bools) -> Floats:
    """Return the (M, T) errors with each gap bridged as an AR(1) series would cross it.

    Interpolation alone would be too smooth, and a copied neighbour too persistent. The bridge's
    shocks are the row's own from half its length away, so they keep its size and its tails.
    """
    errors = errors * seen
    pairs = seen[:, 1:] & seen[:, :-1]
    size = (pairs * (errors[:, 1:] ** 2 + errors[:, :-1] ** 2)).sum() / 2
    rho = np.vdot(errors[:, 1:], errors[:, :-1]) / size if size else 0.0
    rho = float(np.clip(rho, -_MOST_CORRELATION, _MOST_CORRELATION))
    for row, known in zip(errors, seen, strict=True):
        at = np.flatnonzero(known)
        reach = np.r_[0, rho ** np.diff(at)]
        shocks = (row[at] - reach * np.roll(row[at], 1)) / np.sqrt(1 - reach**2)
        for turn, period in enumerate(np.flatnonzero(~known)):
            following = np.searchsorted(at, period)
            a = rho * (period > 0)
            b = rho ** (at[following] - period) if following < len(at) else 0.0
            before, after = row[period - 1], row[at[following % len(at)]]
            mean = (a * (1 - b**2) * before + b * (1 - a**2) * after) / (1 - (a * b) ** 2)
            sd = np.sqrt((1 - a**2) * (1 - b**2) / (1 - (a * b) ** 2))
            # Alternating signs keep a run of like shocks from adding up to a trend.
            shock = shocks[(following + turn + len(at) // 2) % len(at)] * (-1) ** turn
            row[period] = mean + sd * shock
    return errors


def _interpolate_beside(errors: Floats, filled: Floats, seen: Bools) -> Floats:
    """Fill (P, M, T) errors that differ smoothly from the (M, T) ones already filled."""
    gaps, time = errors - filled, np.arange(seen.shape[1])
    for row in np.flatnonzero(~seen.all(axis=1)):
        for gap in gaps[:, row]:
            gap[:] = np.interp(time, time[seen[row]], gap[seen[row]])
    return np.where(seen, errors, filled + gaps)
