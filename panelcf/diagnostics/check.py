"""What the tests have in common: their heading, the equivalence range and the verdict."""

from abc import abstractmethod

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from panelcf._arguments import number
from panelcf._text import level
from panelcf._types import Floats
from panelcf.effects.labelled import variable_facts
from panelcf.errors import PanelError
from panelcf.fitting.fit import Estimates, Fit
from panelcf.fitting.reliability import few_treated_advice
from panelcf.output.formats import figure
from panelcf.output.printable import Plottable

Threshold = float | tuple[float, float] | None

#: The default equivalence threshold, in residual standard deviations (Hartman and Hidalgo, 2018).
DEFAULT_THRESHOLD = 0.36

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


def model_facts(fit: Fit) -> dict[str, str]:
    """Say which fit a test is about."""
    return variable_facts(fit.panel.names) | {"Method": fit.title}


class Check(Plottable):
    """The result of a test.

    Attributes
    ----------
    notes : tuple of str
        What the summary says beneath its table.
    """

    def __init__(self, fit: Fit, notes: tuple[str, ...]) -> None:
        self._names, self._options, self._facts = fit.panel.names, fit.options, model_facts(fit)
        self.notes = notes

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the test's numbers as one row."""


class EquivalenceCheck(Check):
    """A test both for a difference from zero and for equivalence to it.

    Attributes
    ----------
    periods : tuple of int
        The event times tested.
    equivalence_range : (float, float)
    tost_pvalue : float
        Of the null that the truth lies outside the equivalence range.
    status : str
        "passes", "inconclusive", "small violation" or "fails", at the fit's ``alpha``.
    """

    def __init__(
        self,
        fit: Fit,
        notes: tuple[str, ...],
        periods: tuple[int, ...],
        bounds: tuple[float, float],
        tested: tuple[Floats, Floats],
        pvalue: float,
    ) -> None:
        super().__init__(fit, notes)
        self.periods, self.equivalence_range = periods, bounds
        (values, se), (low, high), alpha = tested, bounds, fit.options.variance.alpha
        with np.errstate(divide="ignore", invalid="ignore"):
            self.tost_pvalue = float(ndtr(np.maximum(low - values, values - high) / se).max())
        if fit.options.variance.vartype is None:
            self.status = "not tested"
        elif pvalue < alpha:
            self.status = "small violation" if self.tost_pvalue < alpha else "fails"
        else:
            self.status = "passes" if self.tost_pvalue < alpha else "inconclusive"

    @property
    def threshold(self) -> float | tuple[float, float]:
        """The half-width of the equivalence range, or its two ends if it is not symmetric."""
        low, high = self.equivalence_range
        return high if low == -high else (low, high)

    @property
    def verdict(self) -> str:
        """What the two tests together say, in plain words."""
        return _VERDICTS[self.status]


def equivalence_range(fit: Fit, threshold: Threshold) -> tuple[float, float]:
    """Read the threshold: None for the default, a half-width, or the two ends."""
    if isinstance(threshold, np.ndarray):
        threshold = threshold.tolist()
    if isinstance(threshold, tuple | list):
        ends = [number("Each end of threshold", end, -np.inf) for end in threshold]
        if len(ends) != 2 or not ends[0] < 0 < ends[1]:
            raise PanelError(
                f"threshold must be a positive number, or (low, high) with low < 0 < high; "
                f"got {threshold!r}."
            )
        return ends[0], ends[1]
    half = (
        DEFAULT_THRESHOLD * fit.sample.sigma
        if threshold is None
        else number("threshold", threshold)
    )
    return -half, half


def range_text(ends: tuple[float, float]) -> str:
    """Write an equivalence range."""
    return f"[{figure(ends[0])}, {figure(ends[1])}]"


def tost_intervals(frame: pd.DataFrame, alpha: float) -> tuple[pd.DataFrame, str]:
    """Return the normal intervals that lie inside the range exactly when the TOST rejects."""
    half = ndtri(1 - alpha) * frame["se"]
    frame = frame.assign(ci_low=frame["estimate"] - half, ci_high=frame["estimate"] + half)
    return frame, f"{level(2 * alpha)} interval" * bool(half.notna().any())


def one_cluster(test: str, fit: Fit, estimates: Estimates | None = None) -> PanelError:
    """Return the error for a test whose last estimate has one cluster on either side."""
    controls = estimates is not None and estimates.controls.count[-1] < 2
    return PanelError(
        f"The {test} test rests on one {'untreated' if controls else 'treated'} cluster, for "
        f'which vartype="{fit.options.variance.vartype}" gives no standard error. '
        f"{'It needs more untreated units.' if controls else few_treated_advice(fit)}"
    )
