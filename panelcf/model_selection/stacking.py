"""Stacking: the weights of the model average ``method="auto"``, from errors in the backtest."""

import numpy as np

from panelcf._utils.arrays import Bools, Floats
from panelcf.estimators.registry import METHODS
from panelcf.model_selection.candidates import Candidates
from panelcf.model_selection.scoring import PredictionErrors, SelectionRule
from panelcf.optimize.simplex import simplex_weights

# A smaller weight changes little, and would cost a fit in every draw.
_LEAST_WEIGHT = 0.05
# How many standard errors make a difference clear.
_CLEAR_SES = 2.0
# How many rule a method out. On real outcomes, backtests hardly ever differ by so much.
_DECISIVE_SES = 4.0


def stacking_weights(
    candidates: Candidates, errors: PredictionErrors, eligible: Bools, rule: SelectionRule
) -> Floats:
    """Return each candidate's weight, which only the best of each method can have.

    The first candidate is FEct, the factor model of rank 0.
    """
    problem, table = candidates.sample.standardized, candidates.table()
    methods, weights = table["method"].to_numpy(), np.zeros(len(table))
    pools = (eligible & errors.finite & own for own in candidates.by_method)
    members = [rule.choose(errors, pool).chosen for pool in pools if pool.any()]

    def persistent(at: int) -> float:
        fit = candidates.fits[at]
        return 1.0 if fit is None else persistence(fit.effect(problem), problem.weight > 0)

    atts, size = table["att"].to_numpy(), candidates.att_units
    if (
        rule.one_se
        and eligible[0]
        and not clearly_beats(errors, 0, members, atts, size, persistent(0) > 0)
    ):
        members = [0]
    factors, *others = members
    # A right factor model leaves no persistence, and one of a half is as wrong as any.
    misspecified = min(2 * persistent(factors), 1)
    if others and (rank := table["r"][factors]) and not misspecified:
        # The factor model fits, so a large gap is the bias of shrinking, and a ridge shrinks too.
        least_shrunk = int(table["ridge"].where(eligible & (table["r"] == rank)).argmin())
        if far_apart(errors, factors, atts[least_shrunk], atts[others], size):
            members = [least_shrunk]
    if len(members) == 1:
        weights[members] = 1
        return weights
    prior = np.array([METHODS[method].prior for method in methods[members]])
    weights[members] = stack(errors, members, prior, atts, size, misspecified)
    return weights


def persistence(residuals: Floats, fitted: Bools) -> float:
    """Return the correlation of residuals in neighbouring periods, less two standard errors.

    It is 0 if that is negative.
    """
    pairs = fitted[:, 1:] & fitted[:, :-1] & np.isfinite(residuals[:, 1:] + residuals[:, :-1])
    early, late = residuals[:, :-1][pairs], residuals[:, 1:][pairs]
    size = float(np.linalg.norm(early) * np.linalg.norm(late))
    return max(float(early @ late) / size - _CLEAR_SES / len(early) ** 0.5, 0.0) if size else 0.0


def clearly_beats(
    errors: PredictionErrors,
    simple: int,
    others: list[int],
    atts: Floats,
    size: float,
    persistent: bool,
) -> bool:
    """Whether one of the others predicts clearly better than the simple model.

    If that model's residuals are persistent, it is known to waste information. A lower error is
    then evidence enough, and so is an ATT that lies further from its own than the backtest allows.
    """
    gap, se = (one[others] for one in errors.gap(errors.square, simple))
    gap += 1e-6 * errors.average(errors.square)[simple]
    if not persistent:
        return bool((gap < -_CLEAR_SES * se).any())
    rows = _rows(errors, [simple, *others], size)
    apart = np.append(-1, np.full(len(others), 1 / len(others)))
    return bool((gap < 0).any()) or _excess(rows @ apart, atts[[simple, *others]] @ apart) > 0


def stack(
    errors: PredictionErrors,
    members: list[int],
    prior: Floats,
    atts: Floats,
    size: float,
    misspecified: float,
) -> Floats:
    """Return the members' weights that minimise the error of an average over ``size`` units.

    The first member is the factor model. A backtest cannot show a bias that comes from who is
    treated and when, but the models' ``atts`` can: where the factor model's lies further from the
    others' than the backtest allows, the excess is a squared bias. The share ``misspecified`` of
    it is charged to the factor model, and the rest to the others, which shrink.
    """
    rows, first = _rows(errors, members, size), 1.0 * (np.arange(len(members)) == 0)
    apart = first - (1 - first) * prior / prior[1:].sum()
    excess = _excess(rows @ apart, atts[members] @ apart)
    unseen = np.sqrt(excess * np.array([[misspecified], [1 - misspecified]])) * [first, 1 - first]
    # Weights from a few dozen units are noisy, so the prior counts as much as the best loss.
    ridge = max(float((rows**2).sum(axis=0).min()), 1e-100)
    weights = simplex_weights(np.vstack([rows, unseen]), ridge, prior)
    weights[weights < _LEAST_WEIGHT] = 0
    return weights / float(weights.sum())


def far_apart(
    errors: PredictionErrors, model: int, att: float, others: Floats, size: float
) -> bool:
    """Whether an ATT lies further from all the others than this model's noise could take it."""
    return bool(
        np.abs(att - others).min()
        > _DECISIVE_SES * np.linalg.norm(_rows(errors, [model], size)[:-1])
    )


def _rows(errors: PredictionErrors, models: list[int], size: float) -> Floats:
    """Return columns whose squares sum to the squared bias and the variance over ``size``."""
    mean, shares = errors.mean[:, models], errors.weight / errors.weight.sum()
    return np.vstack([np.sqrt(shares / size)[:, None] * (mean - shares @ mean), shares @ mean])


def _excess(rows: Floats, gap: Floats) -> float:
    """Return the part of a squared gap between ATTs that the backtest does not account for."""
    return max(float(gap**2 - _CLEAR_SES**2 * rows @ rows), 0.0)
