"""Notes on how far a standard error can be trusted."""

from collections.abc import Iterator, Sequence

import numpy as np

from panelcf._utils.arrays import Bools
from panelcf._utils.text import listed
from panelcf.errors import ConvergenceWarning, InferenceWarning, Note
from panelcf.fitting.fit import Estimates, Fit
from panelcf.inference.base import VarianceOptions
from panelcf.inference.donor_pool import ParametricUnavailable, choose_donors
from panelcf.inference.effective_clusters import ClusterCounts

#: The fewest clusters for normal intervals, and for t intervals. Unequal weights and spells always
#: lower the effective number, so its bar is half as high.
FEW_FOR_NORMAL, FEW_FOR_T = 10, 4
FEW_DRAWS = 50
# The share of lost draws, and the ratio of a one-way standard error to a two-way one, that are
# worth a warning.
_MANY_LOST, _FAR_SHORT = 0.1, 1.15


def _limits(variance: VarianceOptions) -> tuple[int, str]:
    """Return the fewest clusters that the intervals need, and what they are with fewer."""
    if variance.use_t and variance.ci_method == "normal":
        return FEW_FOR_T, "wide and only approximate"
    return FEW_FOR_NORMAL, "likely to be too narrow"


def is_few(variance: VarianceOptions, clusters: ClusterCounts) -> Bools:
    """Mark the estimates with too few of these clusters."""
    least = _limits(variance)[0]
    few = (clusters.count < least) | (clusters.effective < least / 2)
    return few & variance.kind.from_clusters


def too_few_clusters(variance: VarianceOptions, estimates: Estimates) -> Bools:
    """Mark the estimates whose standard errors rest on too few clusters."""
    return is_few(variance, estimates.clusters) | is_few(variance, estimates.controls)


def few_clusters_text(
    variance: VarianceOptions, clusters: ClusterCounts, side: str, what: str, method: str
) -> str:
    """Say how few "treated" or "untreated" clusters one estimate has, and what follows."""
    (least, quality), count = _limits(variance), clusters.count[0]
    if count == 1:
        return f"With one {side} cluster, {method} gives {what} no standard error."
    if count < least:
        return f"With only {count:.0f} {side} clusters for {what}, its interval is {quality}."
    return (
        f"The effective number of {side} clusters for {what} is only {clusters.effective[0]:.1f}, "
        f"because a few have most of the weight, so its interval is {quality}."
    )


def few_clusters_notes(
    variance: VarianceOptions, estimates: Estimates, warn: bool = False
) -> Iterator[Note]:
    """Say how many of a set of estimates have a standard error from too few clusters."""
    few = too_few_clusters(variance, estimates) & np.isfinite(estimates.distribution.se)
    if count := np.count_nonzero(few):
        yield Note(
            f"There are too few treated or untreated clusters for {count:,} of these {len(few):,} "
            f"estimates, so their intervals are {_limits(variance)[1]}.",
            InferenceWarning if warn else None,
        )


def few_treated_advice(fit: Fit) -> str:
    """Name what does better than resampling with few treated clusters, where this design allows."""
    needs = ["with units as the clusters"] * fit.clustered
    if fit.panel.respondents is not None:
        needs.append("on each unit's unweighted means by period")
    elif fit.panel.fit_weight is not None:
        needs.append("without weights in the fit")
    test = _exact_test(fit)
    if not (needs or fit.options.variance.parametric_available) or fit.sample.constant_controls:
        return f"Use {test}."
    try:
        choose_donors(fit.problem, fit.estimator, fit.panel.adoption < 0)
    except ParametricUnavailable:
        return f"Use {test}."
    condition = f" ({' and '.join(needs)})" if needs else ""
    return f'Use vartype="parametric"{condition} or {test}.'


def _exact_test(fit: Fit) -> str:
    """Name a test that needs no standard error, and that this design allows."""
    units = fit.sample.treated.any(axis=1)
    treated = fit.sample.treated[units]
    if not len(treated):  # a hold-out refit can have lost them all
        return _permutation_test(fit)
    block = (treated == np.maximum.accumulate(treated[:1], axis=1)).all()
    seen = fit.panel.observed[units].all() and fit.panel.observed[:, ~treated[0]].any(axis=1).all()
    if block and seen and fit.estimator.treats_periods_alike(fit.problem):
        return "res.conformal_test()"
    return _permutation_test(fit)


def _permutation_test(fit: Fit) -> str:
    """Name the permutation test, which deals out whole clusters if they share their treatment."""
    panel = fit.panel
    paths = np.unique(np.column_stack([panel.cluster, panel.adoption]), axis=0)
    mixed = len(panel.cell_clusters) or len(paths) > len(np.unique(panel.cluster))
    return "res.permutation_test()" + " on a fit without cluster" * bool(mixed)


def why_noiseless(fit: Fit) -> str:
    """Say why an estimate shows no sampling variation, and what to do."""
    if not fit.sample.constant_controls:
        return "nothing varies between clusters or replications. Check that the outcome has noise."
    cause = (
        "the outcomes of the never-treated units do not vary beyond what the fixed effects and "
        "covariates explain, so they cannot be used to estimate the error variance of the treated "
        "units."
    )
    treated = (
        fit.clustering.codes.ndim == 1
        and len(set(fit.clustering.codes[fit.sample.treated.any(axis=1)])) > 1
    )
    if treated and fit.variance.relies_on_controls:
        return f'{cause} vartype="bootstrap" estimates it from the treated units instead.'
    return f"{cause} Choose controls whose outcomes vary, or use {_exact_test(fit)}."


def zero_variance_notes(
    fit: Fit, estimates: Estimates, what: str, warn: bool = True
) -> Iterator[Note]:
    """Say if estimates have no standard error, as the data show no noise or they have no log."""
    for which, text in (
        (np.isnan(estimates.values), "There is no proportional effect for {}: the imputed"),
        (estimates.values == -1, "There is no interval for {}: the observed"),
    ):
        if count := np.count_nonzero(which & estimates.in_logs):
            text = text.format(f"{count:,} of {what}" if count < len(which) else what)
            text += ' total is zero. Pool groups or periods, or use scale="level".'
            yield Note(text, InferenceWarning if warn else None)
    if count := np.count_nonzero(estimates.noiseless):
        what = f"{count:,} of {what}" if count < len(estimates.values) else what
        text = f"There is no standard error or interval for {what}: {why_noiseless(fit)}"
        yield Note(text, InferenceWarning if warn else None)


def cluster_notes(fit: Fit, estimate: Estimates, what: str) -> Iterator[Note]:
    """Say whether one estimate has enough treated and untreated clusters, and draws."""
    variance = fit.options.variance
    yield from zero_variance_notes(fit, estimate, what)
    for side, clusters in {"treated": estimate.clusters, "untreated": estimate.controls}.items():
        count, effective = clusters.count[0], clusters.effective[0]
        if not is_few(variance, clusters)[0] or estimate.noiseless[0]:
            continue
        if count == 1 and side == "untreated" and fit.clustering.codes.ndim > 1:
            yield Note(
                f"In each period the untreated rows are all in one cluster, so {what} has no "
                "standard error. Cluster by groups of units, or by those and time.",
                InferenceWarning,
            )
            continue
        text = few_clusters_text(variance, clusters, side, what, f'vartype="{fit.variance.name}"')
        if min(count, 2 * effective) >= FEW_FOR_T:
            advice = "Leave use_t and ci_method at their defaults, which allow for that."
        elif side == "treated":
            advice = few_treated_advice(fit)
        else:
            advice = (
                "Leave out the periods or groups with few untreated units, or use "
                f"{_permutation_test(fit)}."
            )
        yield Note(f"{text} {advice}", InferenceWarning)
    yield from two_way_notes(fit, estimate, what)
    yield from lost_draw_notes(fit, estimate, what)


def two_way_notes(fit: Fit, estimates: Estimates, what: str) -> Iterator[Note]:
    """Say if a two-way standard error has come out well below a one-way one."""
    if short := np.count_nonzero(estimates.distribution.shortfall > _FAR_SHORT):
        what = f"{short:,} of {what}" if len(estimates.values) > 1 else what
        text = (
            f"The two-way standard error of {what} is well below a one-way one, and so too small."
        )
        if fit.options.variance.use_t:
            yield Note(f"{text} Intervals and p-values use the larger one.")
        else:
            yield Note(
                f"{text} Leave use_t at its default, which allows for that.", InferenceWarning
            )


def lost_draw_notes(fit: Fit, estimates: Estimates, what: str) -> Iterator[Note]:
    """Count the draws that gave no estimate, and warn if few clusters do not explain so many."""
    lost, total = estimates.distribution.lost, fit.variance.diagnostics.total
    if not (total and lost.any()):
        return
    fewest = np.minimum(estimates.clusters.count, estimates.controls.count)
    many = lost > _MANY_LOST * total
    if len(lost) > 1:
        many &= (fewest >= FEW_FOR_T) & (total >= FEW_DRAWS)
        what = f"{np.count_nonzero(lost):,} of {what}"
    most = f"Up to {lost.max():,}" if np.count_nonzero(lost) > 1 else f"{lost.max():,}"
    yield Note(
        f"{most} of {total:,} replications could not estimate {what} and were left out.",
        InferenceWarning if many.any() else None,
    )


def group_notes(fit: Fit, estimates: Estimates, warn: bool = False) -> Iterator[Note]:
    """Say how many of a set of estimates have a standard error from too few clusters or draws."""
    yield from few_clusters_notes(fit.options.variance, estimates, warn)
    what = f"these {len(estimates.values):,} estimates"
    what = what if len(estimates.values) > 1 else "this average"
    yield from zero_variance_notes(fit, estimates, what, warn)
    yield from two_way_notes(fit, estimates, what)
    yield from lost_draw_notes(fit, estimates, what)


def slope_notes(fit: Fit, slopes: Estimates, names: Sequence[str]) -> Iterator[Note]:
    """Name the covariates that vary in too few clusters for their standard errors."""
    least, quality = _limits(fit.options.variance)
    few = (slopes.clusters.effective < least / 2) & fit.variance.from_clusters
    few, none = few & ~slopes.noiseless, np.isnan(slopes.distribution.se)
    for which, text in (
        (few & none, "about one effective cluster, and so have no standard error"),
        (
            few & ~none,
            f"fewer than {least // 2} effective clusters, so their intervals are {quality}",
        ),
    ):
        if which.any():
            yield Note(
                f"The slopes of {listed(np.array(names)[which], 8)} are estimated from {text}."
            )
    what = "the slopes" if names[1:] else "the slope"
    yield from zero_variance_notes(fit, slopes, what, warn=False)
    yield from two_way_notes(fit, slopes, what)
    yield from lost_draw_notes(fit, slopes, what)


def inference_notes(fit: Fit, estimate: Estimates, what: str = "the ATT") -> Iterator[Note]:
    """Say how far the standard error of one estimate can be trusted."""
    variance, draws = fit.options.variance, fit.variance.diagnostics
    yield from cluster_notes(fit, estimate, what)
    if fit.variance.random and draws.total < FEW_DRAWS:
        yield Note(
            f"{draws.total} replications give only a rough standard error. Raise nboots before you "
            "report it."
        )
    if variance.enabled and fit.shrinkage and not estimate.noiseless[0]:
        yield Note(
            f"{fit.shrinkage} shrinks the factors, so some of their confounding remains in {what}. "
            "The interval does not allow for that bias."
        )
    if variance.enabled and not fit.variance.refits and fit.solution.rank:
        flat = (
            np.isnan(estimate.distribution.se[0])
            and not (too_few_clusters(fit.options.variance, estimate) | estimate.noiseless)[0]
        )
        if flat or fit.solution.penalty_index:
            yield Note(
                "The model is weakly identified, and the delta method ignores other local minima, "
                f"so the analytic standard error of {what} is "
                f"{'missing' if flat else 'likely to be too small'}. Use the bootstrap"
                f"{', with clusters that nest units' * bool(len(fit.panel.cell_clusters))}.",
                InferenceWarning,
            )
    if draws.penalised:
        yield Note(
            f"{draws.penalised:,} of {draws.total:,} replications for {what} needed a ridge "
            "penalty."
        )
    if draws.unconverged:
        yield Note(
            f"{draws.unconverged:,} of {draws.total:,} replications for {what} did not converge, "
            "so the standard errors are unreliable. Raise max_iter, or simplify the model.",
            ConvergenceWarning,
        )
