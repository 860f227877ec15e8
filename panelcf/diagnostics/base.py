"""Base classes of the diagnostic tests, with the equivalence range and the verdicts."""

from abc import abstractmethod

import numpy as np
import pandas as pd

from panelcf._utils.arguments import float_like, string_like
from panelcf._utils.arrays import Bools
from panelcf._utils.text import counted, level
from panelcf.effects.estimates import LabelledEstimates, variable_header
from panelcf.errors import PanelError
from panelcf.fitting.fit import Estimates, Fit
from panelcf.fitting.inference_notes import few_treated_advice
from panelcf.inference.degrees_of_freedom import HotellingTest, t_cdf
from panelcf.sample.estimands import Average, average, rows_to_average
from panelcf.tables.formats import format_number, format_ratio
from panelcf.tables.printable import Plottable

Threshold = float | tuple[float, float] | None

#: The default equivalence threshold, in residual standard deviations (Hartman and Hidalgo, 2018).
DEFAULT_THRESHOLD = 0.36
# A violation of this share of the ATT is not small, whatever the range.
_LARGE_SHARE_OF_ATT = 0.25
#: The power at which a violation counts as detectable.
POWER = 0.8

_VERDICTS = {
    "passes": "Evidence of equivalence: no violation is detected, and one beyond the equivalence "
    "range is ruled out.",
    "inconclusive": "No evidence of a violation, but none of equivalence either: the data cannot "
    "rule out one beyond the equivalence range.",
    "small violation": "A violation is detected, but there is evidence that it lies within the "
    "equivalence range.",
    "fails": "Evidence of a violation, which may lie beyond the equivalence range.",
    "not tested": "The fit has no standard errors, so there are estimates but no test. Fit again "
    "without se=False.",
}


def model_header(fit: Fit, where: Bools | None = None, scale: str = "level") -> dict[str, str]:
    """Return the summary's header rows that name the fit, and any subgroup or scale tested."""
    header = variable_header(fit.panel.names) | {"Method": fit.title}
    if scale != "level":
        header["Scale"] = scale
    return (
        header if where is None else header | {"Subgroup": counted(np.count_nonzero(where), "row")}
    )


class DiagnosticTest(Plottable):
    """The result of a diagnostic test.

    Attributes
    ----------
    notes : tuple of str
        The notes printed below the summary table.
    """

    def __init__(self, fit: Fit, notes: tuple[str, ...]) -> None:
        self._names, self._options, self._header = fit.panel.names, fit.options, model_header(fit)
        self.notes = notes

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the test's statistics.

        Returns
        -------
        DataFrame
            The columns depend on the test.
        """


class EquivalenceTest(DiagnosticTest):
    """A test that prediction errors are zero, with a test that they are equivalent to zero.

    Attributes
    ----------
    periods : tuple of int
        The event times tested. Period 0 is the last before onset; in a carryover test, period 1 is
        the first after exit.
    scale : {"level", "proportional"}
        The scale of the estimates and of the equivalence range.
    equivalence_range : (float, float)
        The range of prediction errors that count as negligible.
    tost_pvalue : float
        The p-value of the two one-sided tests (TOST). The null is that a mean prediction error lies
        outside the equivalence range.
    detectable : float
        The minimum detectable violation: the prediction error against which the test of zero has
        80% power.
    subgroup : int or None
        The number of rows that ``where`` selected, if it was given.
    status : str
        The outcome at the fit's ``alpha``. If zero is not rejected, it is "passes" when the TOST
        rejects and "inconclusive" otherwise. If zero is rejected, it is "small violation" when the
        TOST rejects and every estimate is less than a quarter of the ATT in absolute value, and
        "fails" otherwise. Without standard errors it is "not tested".
    """

    def __init__(
        self,
        fit: Fit,
        notes: tuple[str, ...],
        periods: tuple[int, ...],
        bounds: tuple[float, float],
        tested: LabelledEstimates,
        joint: HotellingTest,
        where: Bools | None,
    ) -> None:
        super().__init__(fit, notes)
        self.subgroup = None if where is None else int(np.count_nonzero(where))
        self.scale = tested.metadata.scale
        self._header = model_header(fit, where, self.scale)
        att = subgroup_att(fit, where, self.scale).of(fit.effect, fit.beta)[0]
        self.periods, self.equivalence_range, self._tested = periods, bounds, tested
        values, distribution = tested.estimates.values, tested.estimates.distribution
        low, high = map(tested.estimates.to_delta_scale, bounds)
        alpha = fit.options.variance.alpha
        with np.errstate(divide="ignore", invalid="ignore"):
            outside = np.maximum(low - values, values - high) / distribution.se
        self.tost_pvalue = float(t_cdf(distribution.df, outside).max())
        self._att = abs(float(att))
        self._largest_error, equivalent = float(np.abs(values).max()), self.tost_pvalue < alpha
        self.detectable = float(joint.detectable(alpha, POWER) * distribution.se.max())
        if not fit.options.variance.enabled:
            self.status = "not tested"
        elif joint.pvalue < alpha:
            small = equivalent and self._largest_error < _LARGE_SHARE_OF_ATT * self._att
            self.status = "small violation" if small else "fails"
        else:
            self.status = "passes" if equivalent else "inconclusive"

    @property
    def threshold(self) -> float | tuple[float, float]:
        """The half-width of the equivalence range, or its two ends if it is not symmetric."""
        low, high = self.equivalence_range
        return high if low == -high else (low, high)

    @property
    def verdict(self) -> str:
        """The joint outcome of the test of zero and the equivalence test, in words."""
        if self.status == "fails" and self.tost_pvalue < self._options.variance.alpha:
            return (
                "Evidence of a violation. It lies within the equivalence range, but at "
                f"{beside_att(self._largest_error, self._att)} it is not small."
            )
        if self.status in ("passes", "inconclusive"):
            return (
                f"{_VERDICTS[self.status]} The test could well have missed a bias of up to "
                f"{beside_att(self.detectable, self._att)}, and one that keeps growing ends up "
                "larger."
            )
        return _VERDICTS[self.status]


def tested_estimates(test: EquivalenceTest) -> LabelledEstimates:
    """Return the average prediction errors that a test judges."""
    return test._tested  # noqa: SLF001


def tested_att(test: EquivalenceTest) -> float:
    """Return the size of the ATT, on a test's scale and in its subgroup."""
    return test._att  # noqa: SLF001


def detectable(estimate: LabelledEstimates, alpha: float, power: float) -> float:
    """Return how far from zero the truth must be for one estimate's t test to have this power."""
    distribution = estimate.estimates.distribution
    test = HotellingTest(0.0, 1, float(distribution.df[0]))
    return float(distribution.se[0]) * test.detectable(alpha, power)


def explained_verdict(test: EquivalenceTest) -> str:
    """Return a test's verdict, and after a pass, what that means."""
    return f"{test.verdict} {meaning_of_a_pass(test)}" if test.status == "passes" else test.verdict


def meaning_of_a_pass(test: EquivalenceTest) -> str:
    """Say how a test can pass, and yet have been able to miss a large bias."""
    reach = beside_att(max(map(abs, test.equivalence_range)), tested_att(test))
    return (
        f"A pass only rules out errors beyond the equivalence range, which reaches {reach}. A "
        "smaller error can remain, and the test may be unable to tell it from zero. The default "
        f"range is {DEFAULT_THRESHOLD} residual standard deviations, whatever the ATT, so set "
        "threshold to the largest error that you could ignore."
    )


def beside_att(size: float, att: float) -> str:
    """Write a bias, and its size relative to the ATT."""
    if abs(size) >= 10 * abs(att):
        return f"{format_ratio(size)} (many times the ATT)"
    return f"{format_ratio(size)} ({abs(size / att):.0%} of the ATT)"


def subgroup_att(fit: Fit, where: Bools | None, scale: str) -> Average:
    """Describe the ATT of a subgroup, or the whole ATT if none of its rows is treated."""
    treated = rows_to_average(fit.panel, fit.sample.treated, where)
    return average(
        fit.sample, treated or rows_to_average(fit.panel, fit.sample.treated), scale=scale
    )


def tested_scale(fit: Fit, scale: str | None) -> str:
    """Check the scale of a test; None stands for the one that suits the fit's family."""
    return fit.scale if scale is None else string_like("scale", scale, ("level", "proportional"))


def error_label(outcome: str, scale: str) -> str:
    """Name the prediction errors, for an axis."""
    return f"{'Prediction' if scale == 'level' else 'Proportional'} error in {outcome}"


def _residual_sd(fit: Fit, scale: str) -> float:
    """Return the residual standard deviation, or that relative to the fitted values.

    A Poisson model has Pearson's residuals, so each cell counts by its mean, as it does in a total.
    """
    weight = fit.problem.weight
    if scale == "level":
        return fit.sample.sigma
    if not fit.sample.rules.log_link:
        return fit.sample.sigma / abs(float(np.average(fit.panel.y, weights=weight)))
    mean = fit.problem.y - fit.effect
    used = (weight > 0) & (mean > 0)
    pearson = weight[used] @ (fit.effect[used] ** 2 / mean[used]) / (weight[used] @ mean[used])
    spent = min(fit.n_parameters / np.count_nonzero(weight), 0.9)
    return float(np.sqrt(pearson / (1 - spent)))


def equivalence_range(fit: Fit, threshold: Threshold, scale: str) -> tuple[float, float]:
    """Read the threshold: None for the default, a half-width, or the two ends."""
    if isinstance(threshold, np.ndarray):
        threshold = threshold.tolist()
    if isinstance(threshold, tuple | list):
        ends = [float_like("Each end of threshold", end, -np.inf) for end in threshold]
        if len(ends) != 2 or not ends[0] < 0 < ends[1]:
            raise PanelError(
                f"threshold must be a positive number, or (low, high) with low < 0 < high; "
                f"got {threshold!r}."
            )
        return ends[0], ends[1]
    half_width = (
        DEFAULT_THRESHOLD * _residual_sd(fit, scale)
        if threshold is None
        else float_like("threshold", threshold)
    )
    return -half_width, half_width


def range_text(ends: tuple[float, float]) -> str:
    """Write an equivalence range."""
    return f"[{format_number(ends[0])}, {format_number(ends[1])}]"


def tost_intervals(test: EquivalenceTest) -> tuple[pd.DataFrame, str]:
    """Return the intervals that lie inside the range exactly when the TOST rejects."""
    tested = tested_estimates(test)
    frame, alpha = tested.frame(), tested.options.variance.alpha
    low, high = tested.estimates.one_sided_ends(1 - alpha)
    label = f"{level(2 * alpha)} interval" * bool(np.isfinite(low).any())
    return frame.assign(ci_low=low, ci_high=high), label


def zero_total_error(test: str) -> PanelError:
    """Return the error for a proportional estimate that has no log."""
    return PanelError(
        f"The {test} test has no proportional estimate to test, as the observed or the imputed "
        'total is zero. Use scale="level".'
    )


def one_cluster_error(test: str, fit: Fit, estimates: Estimates | None = None) -> PanelError:
    """Return the error for a test that rests on one treated or one untreated cluster.

    The last of ``estimates``, if they are given, decides which of the two it names.
    """
    controls = estimates is not None and estimates.controls.count[-1] < 2
    return PanelError(
        f"The {test} test is based on one {'untreated' if controls else 'treated'} cluster, for "
        f'which vartype="{fit.variance.name}" gives no standard error. '
        f"{'It needs more untreated units.' if controls else few_treated_advice(fit)}"
    )
