"""One conclusion from all the tests of a fit, with its family-wise error rate controlled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from panelcf._utils.arrays import Floats
from panelcf._utils.text import counted, level, span
from panelcf.diagnostics.base import POWER, beside_att, detectable, tested_att, tested_estimates
from panelcf.diagnostics.linear_trend import LinearTrend
from panelcf.diagnostics.next_fit import NextFit
from panelcf.diagnostics.placebo_carryover import HoldoutTest
from panelcf.diagnostics.pretrend import PretrendTest, trend_of
from panelcf.effects.estimates import LabelledEstimates
from panelcf.fitting.fit import Fit
from panelcf.inference.sampling_distribution import SamplingDistribution
from panelcf.inference.simultaneous_bands import adjusted_pvalues, critical_value
from panelcf.tables.formats import format_pvalue, format_ratio
from panelcf.tables.summary_table import lead_text

Test = HoldoutTest | PretrendTest
#: `next_fit`, given all but ``carryover``.
Advise = Callable[[int | None], NextFit]

#: The F test's share of the significance level. It spreads its power over many periods, so it is
#: kept for the gross violations that the others are not aimed at.
F_SHARE = 0.05


@dataclass(frozen=True)
class Hypothesis:
    """One of the null hypotheses that are tested together.

    Attributes
    ----------
    finding : str
        What its rejection shows, as a sentence.
    estimate : LabelledEstimates or None
        The one estimate that it says is zero; None for the F test.
    adjusted_pvalue : float
        NaN until `tested_together` has seen them all.
    """

    label: str
    periods: tuple[int, ...]
    pvalue: float
    finding: str
    estimate: LabelledEstimates | None = None
    adjusted_pvalue: float = np.nan

    @property
    def value(self) -> float:
        return np.nan if self.estimate is None else float(self.estimate.estimates.values[0])


@dataclass(frozen=True, repr=False)
class Conclusion:
    """The joint conclusion of the diagnostic tests, which prints as text.

    Attributes
    ----------
    rejected : bool
        Whether there is evidence against the model. The family-wise error rate is controlled at the
        fit's ``alpha``.
    method : str or None
        The method to try next. It is None if nothing is rejected, or if the advice names no method.
    pvalue : float
        The smallest p-value, after adjustment for multiple testing.
    paragraphs : tuple of str
        The finding, followed by the advice or, if nothing is rejected, by the power of the tests.
    code : str
        The suggested next call, or "". It refers to the data as ``data`` and to this fit as
        ``res``.
    """

    rejected: bool
    method: str | None
    pvalue: float
    paragraphs: tuple[str, ...]
    code: str

    def __repr__(self) -> str:
        return lead_text(self.paragraphs, self.code)


def tested_together(tests: Mapping[str, Test], seed: int) -> dict[str, Hypothesis]:
    """Return the hypotheses of these tests, with p-values that are adjusted for their number.

    The t tests come from the same draws, so their adjustment uses their correlation. They and the
    F test then divide the significance level between them, by Bonferroni's inequality.
    """
    family = {
        name: one
        for test in tests.values()
        for name, one in _hypotheses(test).items()
        if not np.isnan(one.pvalue)
    }
    single, root, share = _t_tests(family)
    pvalues = adjusted_pvalues(root, np.array([family[name].pvalue for name in single]), seed)
    adjusted = dict(zip(single, pvalues / share, strict=True))
    return {
        name: replace(one, adjusted_pvalue=min(float(adjusted.get(name, one.pvalue / F_SHARE)), 1))
        for name, one in family.items()
    }


def _t_tests(family: Mapping[str, Hypothesis]) -> tuple[list[str], Floats, float]:
    """Return their names, the root of their covariance, and their share of the level."""
    single = {name: one.estimate for name, one in family.items() if one.estimate is not None}
    root = SamplingDistribution.join([one.estimates.distribution for one in single.values()]).root
    return list(single), root, 1 - F_SHARE * (len(family) > len(single))


def _hypotheses(test: Test) -> dict[str, Hypothesis]:
    errors, periods = tested_estimates(test), test.periods

    def mean_error(label: str, estimate: LabelledEstimates, times: tuple[int, ...]) -> Hypothesis:
        size = beside_att(float(estimate.estimates.values[0]), tested_att(test))
        event = "after exit" if times[0] > 0 else "before onset"
        finding = (
            f"In period{'s' * (len(times) > 1)} {span(times)}, {event}, it finds an effect of "
            f"{size} where there should be none."
        )
        return Hypothesis(label, times, float(estimate.pvalues[0]), finding, estimate)

    if isinstance(test, HoldoutTest):
        return {test.name: mean_error(test.name.capitalize(), errors, periods)}
    found = {}
    if not isinstance(trend := trend_of(test), str):
        finding = (
            f"Before onset, the treated units drifted {'up' if trend.slope > 0 else 'down'} "
            f"relative to the model, by {format_ratio(abs(trend.slope))} per period"
            f"{' in logs' * trend.in_logs}. {trend.consequence()}"
        )
        found["trend"] = Hypothesis(
            "Linear trend", trend.periods, trend.pvalue, finding, trend.estimate
        )
    found["last"] = mean_error("Last pre-period", errors.take(np.array([-1])), periods[-1:])
    if len(periods) > 1:
        finding = f"Its prediction errors in periods {span(periods)} are not all zero."
        found["pretrend"] = Hypothesis("Pretrend", periods, test.f_pvalue, finding)
    return found


def conclude(
    fit: Fit, tests: Mapping[str, Test], family: Mapping[str, Hypothesis], advise: Advise
) -> Conclusion:
    """Say whether any hypothesis is rejected, and what follows."""
    alpha = fit.options.variance.alpha
    ranked = sorted(family, key=lambda name: (family[name].adjusted_pvalue, family[name].pvalue))
    rejected = [name for name in ranked if family[name].adjusted_pvalue < alpha]
    pvalue = family[ranked[0]].adjusted_pvalue
    evidence = (
        f"evidence against the {fit.title} model "
        f"(p {'< 0.001' if pvalue < 0.001 else f'= {format_pvalue(pvalue)}'}"
        + f", adjusted for {counted(len(family), 'test')}" * (len(family) > 1)
        + ")"
    )
    if not rejected:
        limits, weak = _what_could_be_missed(fit, tests, family)
        text = f"There is no {evidence}"
        text += ", but the tests cannot rule out a bias as large as the estimate." if weak else "."
        if alone := [one.label.lower() for one in family.values() if one.pvalue < alpha]:
            text += (
                f" Taken alone, the {' and '.join(alone)} test{'s' * (len(alone) > 1)} would "
                "reject; with several tests, that could be chance."
            )
        return Conclusion(False, None, pvalue, (text, limits), "")

    # Effects that outlast a treatment spoil the fit, and with it the other tests. But a trend of
    # the same sign would look like such effects.
    lasting = ranked[0] == "carryover" and not (
        "trend" in rejected and family["trend"].value * family["carryover"].value > 0
    )
    step = advise(family["carryover"].periods[-1] if lasting else None)
    shown = [name for name in rejected if name in (ranked[0], "trend", "carryover")]
    findings = [f"There is {evidence}.", *(family[name].finding for name in shown)]
    start = "Next,"
    if ranked[0] in ("placebo", "last") and "trend" not in rejected:
        start = (
            "If units anticipated the treatment by k periods, fit again with anticipation=k. "
            "Otherwise"
        )
    paragraphs = " ".join(findings), f"{start} {step.advice}:"
    return Conclusion(True, step.method, pvalue, paragraphs, step.code)


def _what_could_be_missed(
    fit: Fit, tests: Mapping[str, Test], family: Mapping[str, Hypothesis]
) -> tuple[str, bool]:
    """Say what bias could go unnoticed, and whether that may be as large as the ATT.

    The sizes are those found four times in five, at the level that the adjustment leaves each test.
    """
    _, root, share = _t_tests(family)
    alpha, correlated = fit.options.variance.alpha, root / np.linalg.norm(root, axis=0)
    each = 2 * float(ndtr(-critical_value(correlated, alpha * share, fit.options.seed)))
    name = next(name for name in ("placebo", "last", "carryover") if name in family)
    estimate, att = family[name].estimate, tested_att(next(iter(tests.values())))
    assert estimate is not None
    shift = detectable(estimate, each, POWER)
    when = "after exit" if name == "carryover" else "just before onset"
    missed, weak, after = f"a false effect of {beside_att(shift, att)} {when}", shift >= att, []

    pretrend = tests.get("pretrend")
    trend = trend_of(pretrend) if isinstance(pretrend, PretrendTest) else None
    if isinstance(trend, LinearTrend) and trend.additive:
        bias = abs(trend.bias_per_slope) * trend.detectable(each, POWER)
        missed = f"a trend that biases the ATT by {trend.bias_text(bias)}, or {missed}"
        low, high = sorted(trend.estimate.interval().iloc[0] * trend.bias_per_slope)
        weak |= max(bias, -low, high) >= abs(trend.att)
        after.append(
            f"The estimated trend would bias it by "
            f"{format_ratio(trend.slope * trend.bias_per_slope)}, with a {level(alpha)} interval "
            f"from {format_ratio(low)} to {format_ratio(high)}."
        )
    elif isinstance(trend, LinearTrend):
        after.append("This model is fitted to the periods before onset, so it can hide a trend.")
    if "placebo" in tests:
        after.append("res.sensitivity() shows how large a violation would overturn the result.")
    return " ".join([f"The tests have 80% power against {missed}.", *after]), weak
