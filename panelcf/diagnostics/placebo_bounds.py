"""Robust intervals for a fit, with the placebo periods as evidence on the violation."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from panelcf._arguments import whole, window
from panelcf.diagnostics.holdout import HeldOut
from panelcf.effects.charts import within
from panelcf.effects.inferential import quadratic_form, require_se
from panelcf.effects.labelled import Labelled
from panelcf.errors import InferenceWarning, PanelError, announce, warn
from panelcf.fitting.fit import Fit
from panelcf.robust import Sensitivity, robust_intervals


def sensitivity(
    fit: Fit,
    restriction: Literal["relative", "smooth"],
    bounds: ArrayLike | None,
    placebo_periods: int,
    periods: int | tuple[int, int] | None,
) -> Sensitivity:
    """Hide the placebo periods, refit, and bound the count-weighted effect over ``periods``."""
    require_se(fit.options, "A sensitivity analysis")
    if whole("placebo_periods", placebo_periods) < 2:
        raise PanelError(
            "placebo_periods must be at least 2: it takes two periods to see how fast the "
            f"violation changes. Got {placebo_periods}."
        )
    start = 1 - int(placebo_periods)
    pair = isinstance(periods, tuple | list | np.ndarray)
    first, last = (
        (1, 1) if periods is None else window("periods", periods if pair else [periods] * 2)
    )
    if first < 1:
        raise PanelError(f"periods must be treated periods, which start at 1; got {periods!r}.")
    held = HeldOut(fit, "placebo", "onset", start, 0)
    announce(held.notes)
    study = held.event_study
    end, final = _last_usable(study, start), int(study.index[-1])
    if end < last:
        cure = f"End periods at {end}." if end >= first else "Use fewer placebo_periods."
        cause = "has no observation"
        if end + 1 in study.index:
            cause = "rests on too few clusters or draws, so the covariance is singular"
            cure += ' With few treated units, fit with vartype="parametric".'
        raise PanelError(f"Period {end + 1} {cause}. {cure}")
    if periods is None:
        last = end
        if end < final:
            warn(
                f"The target stops at period {end} of {final}: later periods have too few "
                "observations for a joint covariance. Set periods to choose for yourself.",
                InferenceWarning,
            )
    used = within(study, (start, last))
    weights = _weights(held, first, last)
    return robust_intervals(
        used.estimates.values,
        used.estimates.spread.cov,
        periods=used.index,
        target=weights,
        restriction=restriction,
        bounds=bounds,
        alpha=fit.options.variance.alpha,
        name=fit.panel.names.outcome,
    )


def _last_usable(study: Labelled, start: int) -> int:
    """Return the last period up to which the study is unbroken and has an invertible covariance."""
    end = start - 1
    while end + 1 in study.index:
        estimates = within(study, (start, end + 1)).estimates
        if quadratic_form(estimates.values, estimates.spread.root, 1e-4) is None:
            break
        end += 1
    return end


def _weights(held: HeldOut, first: int, last: int) -> dict[int, float]:
    """Return each period's count, or its total weight, so that the target is their ATT."""
    panel = held.refit.panel
    weight = panel.observed * (1.0 if panel.agg_weight is None else panel.agg_weight)
    return {time: float(weight[panel.onset == time].sum()) for time in range(first, last + 1)}
