"""Notes on how far a standard error can be trusted."""

from collections.abc import Iterator, Sequence

import numpy as np

from panelcf._text import listed
from panelcf._types import Bools
from panelcf.errors import ConvergenceWarning, InferenceWarning, Note
from panelcf.fitting.fit import Estimates, Fit
from panelcf.inference.parametric import fewest_controls
from panelcf.inference.support import Clusters

FEW_CLUSTERS = 10
#: Unequal weights and spells always lower the effective number, so its bar is lower.
FEW_EFFECTIVE = 5
FEW_DRAWS = 50
_MANY_LOST = 0.1
_NARROW = "tends to give intervals that are too narrow"
_FEW_UNTREATED_ADVICE = (
    "Leave out the periods or groups with few untreated units, or use res.permutation_test()."
)


def _few(clusters: Clusters) -> Bools:
    return (clusters.count < FEW_CLUSTERS) | (clusters.effective < FEW_EFFECTIVE)


def thin(fit: Fit, estimates: Estimates) -> Bools:
    """Mark the estimates whose standard errors rest on too few clusters."""
    few = _few(estimates.clusters) | _few(estimates.controls)
    return few & fit.options.variance.from_clusters


def few_treated_advice(fit: Fit) -> str:
    """Name what does better than resampling with few treated clusters, where this design allows."""
    complete = (fit.panel.adoption < 0) & (fit.problem.weight > 0).all(axis=1)
    needs = ["without cluster"] * fit.clustered
    needs += ["without weights in the fit"] * (fit.panel.fit_weight is not None)
    treated = fit.sample.treated[fit.sample.treated.any(axis=1)]
    block = (
        treated == np.maximum.accumulate(treated[:1], axis=1)
    ).all() and not fit.estimator.aimed
    test = "res.conformal_test()" if block else "res.permutation_test()"
    if complete.sum() < (least := fewest_controls(fit.estimator, len(treated))):
        return (
            f'Use {test}; vartype="parametric" needs {least} never-treated units that are '
            "observed throughout."
        )
    condition = f" ({' and '.join(needs)})" if needs else ""
    return f'Use vartype="parametric"{condition} or {test}.'


def about_clusters(fit: Fit, estimate: Estimates, what: str) -> Iterator[Note]:
    """Say whether one estimate has enough treated and untreated clusters."""
    vartype = f'vartype="{fit.options.variance.vartype}"'
    sides = {"treated": estimate.clusters, "untreated": estimate.controls}
    for side, clusters in sides.items() if fit.options.variance.from_clusters else ():
        count, effective = clusters.count[0], clusters.effective[0]
        if count == 1:
            text = f"With one {side} cluster, {vartype} gives {what} no standard error."
        elif count < FEW_CLUSTERS:
            text = f"With only {count:.0f} {side} clusters for {what}, {vartype} {_NARROW}."
        elif effective < FEW_EFFECTIVE:
            text = (
                f"In effect {what} rests on only {effective:.1f} {side} clusters, as a few carry "
                f"most of the weight, so {vartype} {_NARROW}."
            )
        else:
            continue
        advice = few_treated_advice(fit) if side == "treated" else _FEW_UNTREATED_ADVICE
        yield Note(f"{text} {advice}", InferenceWarning)


def about_groups(fit: Fit, estimates: Estimates, warn: bool = False) -> Iterator[Note]:
    """Say how many of a set of estimates have a standard error from too few clusters."""
    if count := np.count_nonzero(thin(fit, estimates) & np.isfinite(estimates.spread.se)):
        yield Note(
            f"Too few treated or untreated clusters stand behind {count:,} of these "
            f"{len(estimates.values):,} estimates, whose intervals tend to be too narrow.",
            InferenceWarning if warn else None,
        )


def about_slopes(fit: Fit, slopes: Estimates, names: Sequence[str]) -> Iterator[Note]:
    """Name the covariates that vary in too few clusters for their standard errors."""
    few = (slopes.clusters.effective < FEW_EFFECTIVE) & fit.options.variance.from_clusters
    none = np.isnan(slopes.spread.se)
    for which, text in (
        (few & none, "about one cluster, and so have no standard error"),
        (few & ~none, f"under {FEW_EFFECTIVE} clusters, so their intervals tend to be too narrow"),
    ):
        if which.any():
            yield Note(f"The slopes of {listed(np.array(names)[which], 8)} rest on {text}.")


def about_inference(fit: Fit, estimate: Estimates, what: str = "the ATT") -> Iterator[Note]:
    """Say how far the standard error of one estimate can be trusted."""
    variance, tally = fit.options.variance, fit.tally
    yield from about_clusters(fit, estimate, what)
    if variance.drawn and tally.total < FEW_DRAWS:
        yield Note(
            f"{tally.total} draws give only a rough standard error. Raise nboots to report it."
        )
    if variance.vartype and fit.shrunk:
        yield Note(
            f"{fit.shrunk} shrinks the factors, and so leaves some of their confounding in {what}. "
            "The interval does not allow for that bias."
        )
    lost = int(np.isnan(estimate.spread.draws[:, 0]).sum())
    if tally.total and lost:
        yield Note(
            f"{lost:,} of {tally.total:,} draws could not estimate {what} and were left out.",
            InferenceWarning if lost > _MANY_LOST * tally.total else None,
        )
    if tally.penalised:
        yield Note(
            f"{tally.penalised:,} of {tally.total:,} draws for {what} needed a ridge penalty."
        )
    if tally.unconverged:
        yield Note(
            f"{tally.unconverged:,} of {tally.total:,} draws for {what} did not converge, so the "
            "standard errors are unreliable. Raise max_iter, or simplify the model.",
            ConvergenceWarning,
        )
