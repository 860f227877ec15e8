"""One conclusion from all the tests of a fit, with its family-wise error rate controlled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from panelcf._utils.text import counted, span
from panelcf.diagnostics.base import beside_att, tested_att, tested_estimates
from panelcf.diagnostics.linear_trend import LinearTrend
from panelcf.diagnostics.next_fit import NextFit
from panelcf.diagnostics.placebo_carryover import HoldoutTest
from panelcf.diagnostics.pretrend import PretrendTest, trend_of
from panelcf.effects.estimates import LabelledEstimates
from panelcf.fitting.fit import Fit
from panelcf.inference.sampling_distribution import SamplingDistribution
from panelcf.inference.simultaneous_bands import adjusted_pvalues
from panelcf.tables.formats import format_pvalue, format_ratio
from panelcf.tables.summary_table import lead_text

Test = HoldoutTest | PretrendTest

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


@dataclass(frozen=True, repr=False)
class Conclusion:
    """What all the tests say together. It prints in words.

    Attributes
    ----------
    rejected : bool
        Whether there is evidence against the model. If the model is right, the chance of that is
        at most the fit's ``alpha``, over all the tests.
    method : str or None
        The method to try next. None if nothing is rejected, or if the advice is not a method.
    pvalue : float
        The smallest p-value, once each is adjusted for the number of tests.
    paragraphs : tuple of str
        The finding, and then what to do.
    code : str
        The next call to make, or "". It calls the data ``data``, and this fit ``res``.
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
    single = {name: one.estimate for name, one in family.items() if one.estimate is not None}
    root = SamplingDistribution.join([one.estimates.distribution for one in single.values()]).root
    pvalues = adjusted_pvalues(root, np.array([family[name].pvalue for name in single]), seed)
    adjusted = dict(zip(single, pvalues / (1 - F_SHARE * (len(family) > len(single))), strict=True))
    return {
        name: replace(one, adjusted_pvalue=min(float(adjusted.get(name, one.pvalue / F_SHARE)), 1))
        for name, one in family.items()
    }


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
            f"Before onset, the treated units {'rose above' if trend.slope > 0 else 'fell below'} "
            f"the model's path by {format_ratio(abs(trend.slope))}{' in logs' * trend.in_logs} a "
            "period. If that went on, it would bias the ATT by "
            f"{trend.bias_text(trend.slope * trend.bias_per_slope)}."
        )
        found["trend"] = Hypothesis(
            "Linear trend", trend.periods, trend.pvalue, finding, trend.estimate
        )
    found["last"] = mean_error("Last period", errors.take(np.array([-1])), periods[-1:])
    if len(periods) > 1:
        finding = f"Its prediction errors in periods {span(periods)} are not all zero."
        found["pretrend"] = Hypothesis("Pretrend", periods, test.f_pvalue, finding)
    return found


def conclude(
    fit: Fit,
    tests: Mapping[str, Test],
    family: Mapping[str, Hypothesis],
    advise: Callable[[int | None], NextFit],
) -> Conclusion:
    """Say whether any hypothesis is rejected. ``advise`` takes the ``carryover`` of `next_fit`."""
    alpha = fit.options.variance.alpha
    ranked = sorted(family, key=lambda name: (family[name].adjusted_pvalue, family[name].pvalue))
    rejected = [name for name in ranked if family[name].adjusted_pvalue < alpha]
    pvalue = family[ranked[0]].adjusted_pvalue
    evidence = (
        f"evidence against the {fit.title} model "
        f"(p {'< 0.001' if pvalue < 0.001 else f'= {format_pvalue(pvalue)}'}"
        + f", adjusted for {counted(len(family), 'test')}" * (len(family) > 1)
        + ")."
    )
    if not rejected:
        alone = [one.label.lower() for one in family.values() if one.pvalue < alpha]
        text = f"There is no {evidence}" + (
            f" The {' and '.join(alone)} test{'s' * (len(alone) > 1)} would reject if taken alone, "
            "but among so many that could be chance."
        ) * bool(alone)
        return Conclusion(False, None, pvalue, (text, _what_could_be_missed(tests)), "")

    # Effects that outlast a treatment spoil the fit, and with it the tests before the next onset.
    carryover = family["carryover"].periods[-1] if ranked[0] == "carryover" else None
    shown = dict.fromkeys(
        [ranked[0], *(name for name in rejected if name in ("trend", "carryover"))]
    )
    paragraphs = [" ".join([f"There is {evidence}", *(family[name].finding for name in shown)])]
    step = advise(carryover)
    start = "Next,"
    if ranked[0] in ("placebo", "last") and "trend" not in rejected:
        start = (
            "If units knew of the treatment k periods ahead and acted on it, fit again with "
            "anticipation=k. Otherwise"
        )
    paragraphs.append(f"{start} {step.advice}:")
    return Conclusion(True, step.method, pvalue, tuple(paragraphs), step.code)


def _what_could_be_missed(tests: Mapping[str, Test]) -> str:
    """Give the bias that the tests find four times in five: from a trend, or a lasting shift."""
    pretrend = tests.get("pretrend")
    trend = trend_of(pretrend) if isinstance(pretrend, PretrendTest) else ""
    shift = tests.get("placebo") or next(iter(tests.values()))
    when = "after exit" if shift.periods[0] > 0 else "just before onset"
    missed = [f"a false effect of {beside_att(shift.detectable, tested_att(shift))} {when}"]
    weak = shift.detectable >= tested_att(shift)
    if isinstance(trend, LinearTrend) and trend.se > 0:
        missed.insert(0, f"a trend that biases the ATT by {trend.bias_text(trend.detectable_bias)}")
        weak |= trend.detectable_bias >= abs(trend.att)
    text = f"That is not proof. One time in five, the tests would miss {', or '.join(missed)}."
    if weak:
        text += " So a bias as large as the estimate itself is not ruled out."
    return f"{text} res.sensitivity() shows how large a violation the result can bear."
