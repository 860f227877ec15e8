"""Notes on whether a fit converged, and on how well its imputed values are pinned down."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from panelcf._utils.arrays import Bools, Floats
from panelcf._utils.text import counted, listed
from panelcf.errors import ConvergenceWarning, IdentificationWarning, Note
from panelcf.estimators.base import DonorWeights, Hyperparameters
from panelcf.estimators.extrapolation import EXTRAPOLATION_LIMIT
from panelcf.estimators.ife_search import LEVERAGE_LIMIT
from panelcf.fitting.fit import Fit
from panelcf.model_selection.block_folds import BACKTEST

# One unit's mean leverage is worth a note only well above the limit for all of them.
_UNIT_LEVERAGE = 10 * LEVERAGE_LIMIT
_EXTRAPOLATING = {
    "asc": 'method="asc", which allows negative weights',
    "sdid": 'method="sdid", which allows a difference in level',
}


def solution_notes(fit: Fit, what: str = "The fit") -> Iterator[Note]:
    """Say whether the solver converged, and how well the imputed values are pinned down."""
    solution, estimator = fit.solution, fit.estimator
    factor_model = estimator.may_extrapolate
    by_choice = factor_model and fit.options.selection.settings.ridge is not None
    if not solution.converged:
        cure = ", or leave ridge at its default" * by_choice
        yield Note(
            f"{what} did not converge in {counted(solution.iterations, 'iteration')}, so its "
            f"numbers are unreliable. Raise max_iter{cure}.",
            ConvergenceWarning,
        )
    if estimator.cohort_specific and solution.penalty_index:
        yield Note(f"{what} needed a ridge penalty to identify its IFEct component.")
    if estimator.cohort_specific or not (
        factor_model or fit.problem.structure.absorbed is not None
    ):
        return
    imputed = fit.problem.imputed
    by_unit = (fit.leverage * imputed).sum(axis=1)
    mean = by_unit.sum() / imputed.sum()
    by_unit /= np.maximum(imputed.sum(axis=1), 1)
    worst = listed(fit.panel.units[np.argsort(-by_unit)[: min(3, np.count_nonzero(by_unit))]])
    if solution.penalty_index:
        besides = ", plus the leverage due to trends" * fit.problem.structure.trends
        yield Note(
            f"{what} has no stable least-squares solution with r={solution.rank}: its imputed "
            f"values are weakly identified. A ridge penalty of {fit.ridge:.3g} brings their mean "
            f"leverage to {mean:.3g} (limit {LEVERAGE_LIMIT:g}{besides}), and the estimates "
            f"depend on it. The units with the highest leverage are {worst}. Consider a lower r "
            'or method="mc".',
            IdentificationWarning,
        )
    elif mean > LEVERAGE_LIMIT:
        cure = 'ridge="auto" or a lower r' if by_choice else "simpler trends or a higher min_t0"
        yield Note(
            f"{what} extrapolates far: the mean leverage of its imputed values is {mean:.3g}, "
            f"above {LEVERAGE_LIMIT:g}. The units with the highest leverage are {worst}. Consider "
            f"{cure}.",
            IdentificationWarning if by_choice else None,
        )
    elif by_unit.max() > _UNIT_LEVERAGE:
        yield Note(
            f"{what} extrapolates far for a few units, whose mean leverage reaches "
            f"{by_unit.max():.3g}. It is highest for {worst}."
        )


def model_notes(fit: Fit) -> Iterator[Note]:
    """Like `solution_notes`, for the main fit, whose ATT a factor model may also fail to pin down.

    Leverage and extrapolation are two signs of one trouble, so they share one warning.
    """
    notes, reach = list(solution_notes(fit)), _extrapolation_warning(fit)
    for note in notes:
        if reach and note.category is IdentificationWarning:
            yield replace(note, text=f"{note.text} {reach}")
            reach = ""
        else:
            yield note
    if reach:
        yield Note(reach, IdentificationWarning)
    if fit.estimator.matches_levels:
        yield from _synthetic_control_notes(fit)


def _synthetic_control_notes(fit: Fit) -> Iterator[Note]:
    weights = fit.solution.donor_weights
    assert weights is not None
    if not weights.unique:
        matched = "outcomes before treatment" if fit.panel.predictors is None else "predictors"
        yield Note(
            f"The donor weights are not unique: other weights match the {matched} equally well. "
            "The reported ones have the smallest sum of squares, and other software may choose "
            "differently."
        )
    if len(fit.beta):
        yield Note(
            "The formula's covariates are not matched: the outcome is adjusted for them, with "
            'slopes estimated on the donor pool. To match on them, give method="sc" and predictors.'
        )
    poor, outside = _poor_fits(fit, weights)
    if outside.any():
        others = ", or ".join(text for name, text in _EXTRAPOLATING.items() if name != fit.method)
        whose = "outcome" if outside.sum() == 1 else "cohort's mean outcome"
        yield Note(
            f"The fit before treatment is poor for {listed(fit.panel.units[outside])}, whose "
            f"{whose} lies outside the donors' range, and this gap biases the ATT. Use {others}.",
            IdentificationWarning,
        )
    elif fit.panel.predictors is not None and poor.any():
        yield Note(
            f"The fit before treatment is poor for {listed(fit.panel.units[poor])}, so these "
            "predictors do not capture the outcome. Add its values in a few periods to them, or "
            "leave predictors out.",
            IdentificationWarning,
        )


def _poor_fits(fit: Fit, weights: DonorWeights) -> tuple[Bools, Bools]:
    """Mark the units of the cohorts that are fitted poorly, and those that no donor reaches.

    The fit is poor if its RMSPE is over half the residual standard deviation of the two-way model.
    The range is to blame if the cohort is on one side of all donors in half of the periods, or if
    its distance from that range is half the RMSPE.
    """
    net = fit.panel.y - np.tensordot(fit.beta, fit.panel.x[fit.sample.covariates], 1)
    low, high = net[weights.donors].min(axis=0), net[weights.donors].max(axis=0)
    poor, outside = np.zeros((2, len(net)), dtype=bool)
    for cohort, before in enumerate(weights.time_weights > 0):
        units = weights.cohort == cohort
        shares = weights.member_shares[units]
        path, gap = shares @ net[units], (shares @ fit.effect[units])[before]
        excess, mspe = (path - path.clip(low, high))[before], np.mean(gap**2)
        one_sided = max(np.mean(excess > 0), np.mean(excess < 0)) >= 0.5
        poor[units] = mspe > fit.sample.sigma**2 / 4
        outside[units] = one_sided or np.mean(excess**2) >= mspe / 4
    return poor, poor & outside


def _extrapolation_warning(fit: Fit) -> str:
    if not fit.estimator.may_extrapolate:
        return ""
    reach, panel, candidates = fit.extrapolation, fit.panel, fit.options.selection
    if not reach.ratio > EXTRAPOLATION_LIMIT:
        return ""
    cures = ["a lower r", *['method="ife"'] * (fit.problem.donors is not None)]
    if candidates.settings != Hyperparameters() or candidates.cv.method != BACKTEST:
        cures.append("the default cross-validation, which excludes such models")
    return (
        f"The model extrapolates badly: its imputed average has {reach.ratio:,.0f} times the "
        f"variance of FEct's (limit {EXTRAPOLATION_LIMIT:g}), so the ATT may be far off. The "
        f"largest contributions come from {_largest('unit', panel.units, reach.by_unit)}, and from "
        f"{_largest('period', panel.periods, reach.by_period)}. Try {', or '.join(cures)}, and "
        "compare the fits with backtest()."
    )


def _largest(noun: str, labels: pd.Index, parts: Floats) -> str:
    """Name those, at most three, whose part is at least a quarter of the largest."""
    order = np.argsort(-parts, kind="stable")[:3]
    named = labels[order[parts[order] >= parts.max() / 4]]
    return f"{noun}{'s' * (len(named) > 1)} {listed(named)}"
