"""Conformal inference (Chernozhukov, Wuthrich and Zhu, 2021), which works with one treated unit.

Under a null effect the untreated outcome is known in every period, so the model is fitted to all
of them. If the null is true, the treated units' residuals after onset look like those before.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from panelcf import plots
from panelcf._utils.arguments import float_like, string_like
from panelcf._utils.arrays import Bools, Ints
from panelcf._utils.parallel import single_threaded_blas, task_rng
from panelcf._utils.text import level, plain
from panelcf.diagnostics.base import DiagnosticTest
from panelcf.errors import InferenceWarning, Note, PanelError, announce
from panelcf.estimators.problem import Problem
from panelcf.fitting.fit import Fit
from panelcf.plots.chart import Chart
from panelcf.sample.estimands import average, net, rows_to_average
from panelcf.sample.rules import within_cell_moments
from panelcf.tables.formats import format_number
from panelcf.tables.summary_table import Block, SummaryTable

_STREAM = 6
_RANDOM_PERMUTATIONS = 4999
# Null effects to scan, in residual standard deviations from the estimate.
_NULL_GRID = 0.5 * np.sinh(np.linspace(-8, 8, 65))
_BISECTIONS = 20


class _Inversion:
    """The test of any null effect, and its inversion into an interval.

    It uses all the periods before onset, and the treated periods ``after``. Each row of ``windows``
    holds the periods that one permutation puts in the treated ones' place; the first is the
    identity.
    """

    def __init__(self, fit: Fit, after: Ints, statistic: str, permutations: str) -> None:
        self.fit, self.statistic = fit, statistic
        panel, problem, treated = fit.panel, fit.problem, fit.sample.treated
        self.units = np.flatnonzero(treated.any(axis=1))
        self.periods = np.append(np.flatnonzero(_pre_treatment(fit)), after)
        units, t = np.arange(len(treated)), len(self.periods)
        weight = panel.observed * (1.0 if panel.fit_weight is None else panel.fit_weight)
        weight = weight[:, self.periods]
        weight = weight / weight[weight > 0].mean()
        self.structure = problem.structure.take(units, self.periods)
        self.x = x = panel.x[fit.sample.covariates][:, :, self.periods]
        within_cells = within_cell_moments(panel)
        within_cells = within_cells and within_cells.covariates(fit.sample.covariates).take(
            units, self.periods
        )
        rounding = panel.rounding[:, fit.sample.covariates]
        self.additive = self.structure.regression(weight, x, within_cells, rounding)
        self.y, self.treated = panel.y[:, self.periods], treated[:, self.periods]
        shares = (
            np.ones_like(self.y) if panel.agg_weight is None else panel.agg_weight[:, self.periods]
        )
        self.shares = shares[self.units] / shares[self.units].sum(axis=0)
        unit, period = np.meshgrid(self.units, self.periods, indexing="ij")
        treated_units = average(fit.sample, panel.pooled(unit.ravel(), period.ravel()))
        if (gaps := treated_units.gaps) is not None:
            # The null is about cell means under the averaging weights, not under the fit weights.
            self.y[self.units] += net(gaps, fit.beta).reshape(len(self.units), t)
        cells: Bools = treated & np.isin(np.arange(treated.shape[1]), after)
        self.estimate = float(
            average(fit.sample, rows_to_average(panel, cells)).of(fit.effect, fit.beta)[0]
        )
        last = np.arange(t - len(after), t)
        if permutations == "moving":
            self.windows = (last + np.arange(t)[:, None]) % t
        elif len(after) == 1:
            self.windows = np.arange(t)[::-1, None]
        else:
            rng = task_rng(fit.options.seed, _STREAM)
            shuffled = rng.permuted(np.tile(np.arange(t), (_RANDOM_PERMUTATIONS, 1)), axis=1)
            self.windows = np.vstack([last, shuffled[:, : len(after)]])
        # Residuals sum to zero, so a window's complement ties with it if they are equally long.
        ties = (permutations, statistic, 2 * len(after)) == ("moving", "mean", t)
        unit_effects = problem.structure.unit_effects and not fit.estimator.matches_levels
        #: The smallest p-value that can occur.
        self.min_pvalue = (1 + (ties and unit_effects)) / len(self.windows)

    def pvalue(self, null: float) -> float:
        fit, no_cells = self.fit, np.zeros_like(self.treated)
        problem = Problem.as_given(
            y=self.y - null * self.treated,
            x=self.x,
            weight=self.additive.weight,
            imputed=no_cells,
            treated=no_cells,
            ever_treated=fit.problem.ever_treated,
            structure=self.structure,
            within_cells=self.additive.within_cells,
            donors=fit.problem.donors,
        )
        if fit.estimator.standardizes:
            problem = problem.standardize(self.additive)
        start = None
        if fit.estimator.cohort_specific:  # it matches the same cohort, under the same penalty
            problem, start = replace(problem, targeted=self.treated), fit.solution
        with single_threaded_blas():
            solution = fit.estimator.fit_whole(problem, fit.options.stopping, start)
            residuals = solution.effect(problem)
        series = (residuals[self.units] * self.shares).sum(axis=0)[self.windows]
        sizes = (
            np.abs(series.mean(axis=1)) if self.statistic == "mean" else np.abs(series).mean(axis=1)
        )
        return float(np.mean(sizes >= sizes[0] * (1 - 1e-9)))

    def interval(self, alpha: float) -> tuple[float, float]:
        """Return the least and the greatest null that is not rejected; NaN if all are."""
        if alpha < self.min_pvalue:
            return -np.inf, np.inf
        grid = self.estimate + self.fit.sample.standardized.scale * _NULL_GRID
        accepted = np.flatnonzero([self.pvalue(null) > alpha for null in grid])
        if not len(accepted):
            return np.nan, np.nan

        def end(at: int, step: int) -> float:
            if not 0 <= at + step < len(grid):
                return step * np.inf
            inside, outside = grid[at], grid[at + step]
            for _ in range(_BISECTIONS):
                middle = (inside + outside) / 2
                inside, outside = (
                    (middle, outside) if self.pvalue(middle) > alpha else (inside, middle)
                )
            return float(inside)

        return end(accepted[0], -1), end(accepted[-1], 1)


class ConformalTest(DiagnosticTest):
    """The result of `FectResults.conformal_test`.

    The null effect is subtracted from the treated outcomes, and the model is fitted to all periods.
    The treated units' residuals after onset are then compared with those under permutations of the
    periods. Confidence intervals come from inverting the test. ``plot()`` draws `by_period`, and
    takes ``alpha``.

    Attributes
    ----------
    estimate : float
        The ATT.
    null : float
        The constant effect under the null hypothesis.
    pvalue : float
        The share of permutations, the identity included, whose statistic is at least as large as
        the actual one.
    statistic : {"mean", "abs"}
        The absolute value of the mean residual after onset, or the mean absolute residual.
    permutations : {"moving", "iid"}
        Cyclic shifts of the periods, or random permutations of them.
    notes : tuple of str
        The notes printed below the summary table.

    References
    ----------
    Chernozhukov, V., Wuthrich, K. and Zhu, Y. (2021). An Exact and Robust Conformal Inference
    Method for Counterfactual and Synthetic Controls. *Journal of the American Statistical
    Association* 116(536), 1849-1864.

    Examples
    --------
    One of 10 units is treated in the last 5 of 40 periods, with an effect of 3.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import panelcf
    >>> data = pd.DataFrame(np.ndindex(10, 40), columns=["unit", "time"])
    >>> data["d"] = (data["unit"] == 0) & (data["time"] >= 35)
    >>> data["y"] = 3 * data["d"] + np.random.default_rng(0).normal(size=400)
    >>> test = panelcf.fect("y ~ d", data, ["unit", "time"], se=False).conformal_test()
    >>> test.pvalue
    0.025
    >>> print(np.round(test.conf_int(), 2))
    [2.28 4.67]
    """

    _PLOT = "conformal test"

    def __init__(self, fit: Fit, null: float, statistic: str, permutations: str):
        self.null = float_like("null", null, -np.inf)
        self.statistic = string_like("statistic", statistic, ("mean", "abs"))
        self.permutations = string_like("permutations", permutations, ("moving", "iid"))
        self._fit, self._after = fit, _treated_periods(fit)
        self._joint = _Inversion(fit, self._after, statistic, permutations)
        self.estimate, self.pvalue = self._joint.estimate, self._joint.pvalue(self.null)
        alpha = fit.options.variance.alpha
        self._interval = self._joint.interval(alpha)
        super().__init__(fit, announce(self._notes(alpha)))

    def _notes(self, alpha: float) -> Iterator[Note]:
        fit, joint = self._fit, self._joint
        if fit.shrinkage:
            yield Note(
                f"{fit.shrinkage} leaves part of the factors in its residuals, so this test "
                'rejects too often. Use method="ife" or "gsynth" for it, with a fixed r.',
                InferenceWarning,
            )
        if fit.clustered:
            yield Note("The test compares periods, so it allows any dependence within clusters.")
        if alpha < joint.min_pvalue:
            yield Note(_too_few_permutations(joint), InferenceWarning)
        elif np.isinf(self._interval).any():
            yield Note(
                "The interval is unbounded: factors or trends can absorb a permanent effect of "
                "any size. Use by_period() or a simpler model, which have more power here.",
                InferenceWarning,
            )
        elif np.isnan(self._interval).any():
            text = "Every constant effect is rejected, so there is no interval. Use by_period()."
            yield Note(text, InferenceWarning)

    def conf_int(self, alpha: float | None = None) -> tuple[float, float]:
        """Return the confidence interval for a constant effect, by inverting the test.

        Parameters
        ----------
        alpha : float, optional
            One minus the confidence level. The default is the fit's ``alpha``.

        Returns
        -------
        (float, float)
            The smallest and largest effects that are not rejected. A limit is infinite if the
            interval is unbounded on that side, and both are NaN if every effect is rejected.
        """
        return (
            self._interval
            if alpha is None
            else self._joint.interval(float_like("alpha", alpha, 0, 1))
        )

    def by_period(self, alpha: float | None = None) -> pd.DataFrame:
        """Test the effect in each treated period separately.

        Each period is compared with the T0 periods before onset, so its interval is bounded only if
        ``alpha`` is at least ``1 / (T0 + 1)``.

        Parameters
        ----------
        alpha : float, optional
            One minus the confidence level. The default is the fit's ``alpha``.

        Returns
        -------
        DataFrame
            One row for each treated period, with ``estimate``, the ``pvalue`` of `null`, ``ci_low``
            and ``ci_high``.
        """
        size = self._options.variance.alpha if alpha is None else float_like("alpha", alpha, 0, 1)
        if size < self._per_period[0].min_pvalue:
            announce([Note(_too_few_permutations(self._per_period[0]), InferenceWarning)])
        rows = [
            (one.estimate, one.pvalue(self.null), *one.interval(size)) for one in self._per_period
        ]
        columns = ["estimate", "pvalue", "ci_low", "ci_high"]
        return pd.DataFrame(rows, self._fit.panel.periods[self._after], columns)

    @cached_property
    def _per_period(self) -> list[_Inversion]:
        return [
            _Inversion(self._fit, period, self.statistic, self.permutations)
            for period in self._after[:, None]
        ]

    def to_frame(self) -> pd.DataFrame:
        """Return the test's statistics.

        Returns
        -------
        DataFrame
            One row, with ``estimate``, ``null``, ``pvalue``, ``ci_low`` and ``ci_high``.
        """
        low, high = self._interval
        row = {"estimate": self.estimate, "null": self.null, "pvalue": self.pvalue}
        return pd.DataFrame([row | {"ci_low": low, "ci_high": high}], index=["conformal"])

    def _summary_table(self) -> SummaryTable:
        alpha = self._options.variance.alpha
        settings = {
            "Null effect": plain(self.null),
            "Statistic": self.statistic,
            "Permutations": self.permutations,
        }
        row = [
            "ATT",
            format_number(self.estimate),
            f"{self.pvalue:.4f}",
            *map(format_number, self.conf_int()),
        ]
        block = Block(["", "coef", "p-value", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], [row])
        notes = [
            "The interval holds the constant effects that the test does not reject; by_period() "
            "gives one for each treated period.",
            *self.notes,
        ]
        return SummaryTable("Conformal Test", (self._header, settings), [block], notes)

    def _chart(self, *, alpha: float | None = None) -> Chart:
        frame, names = self.by_period(alpha), self._names
        label_suffix = f"{level(alpha or self._options.variance.alpha)} conformal interval"
        draw = partial(plots.diagnostics.conformal, null=self.null, pvalue=self.pvalue)
        return Chart(
            frame, draw, x=names.time, y=f"Effect on {names.outcome}", label_suffix=label_suffix
        )


def _too_few_permutations(inversion: _Inversion) -> str:
    return (
        f"With {len(inversion.windows)} permutations the p-value cannot fall below "
        f"{inversion.min_pvalue:.3f}, so the interval is unbounded. Use a larger alpha."
    )


def _pre_treatment(fit: Fit) -> Bools:
    """Mark the periods in which no unit is treated or anticipates it."""
    affected = fit.sample.treated | fit.panel.before_onset(fit.options.rules.anticipation)
    return np.asarray(~affected.any(axis=0))


def _treated_periods(fit: Fit) -> Ints:
    """Return the treated periods, if the design is one that the method covers."""
    panel, treated = fit.panel, fit.sample.treated
    if fit.sample.rules.log_link:
        raise PanelError(
            "The conformal test subtracts a constant effect from the outcome, which is not "
            "possible in a Poisson model. Use permutation_test(), or the interval of the fit."
        )
    if not fit.estimator.treats_periods_alike(fit.problem):
        reason = f"{fit.title} fits its weights specifically for the treated periods. Use"
        if fit.problem.predictors is not None:
            reason = "predictors use only the pre-treatment periods. Fit without predictors, or use"
        raise PanelError(
            f"The conformal test needs a model that treats all periods alike, and {reason} "
            "permutation_test(), or the interval of the fit."
        )
    units, after = treated.any(axis=1), np.asarray(treated.any(axis=0))
    present = panel.observed[units]
    for weight in (panel.fit_weight, panel.agg_weight):
        present = present if weight is None else present & (weight[units] > 0)
    if not present.all():
        raise PanelError(
            "The conformal test needs every treated unit observed, with a positive weight, in "
            "every period. Drop the periods or the treated units that have gaps."
        )
    if (treated[units] != after).any() or not after[after.argmax() :].all():
        raise PanelError(
            "The conformal test covers treated units that all start in the same period and stay "
            "treated. Fit one cohort at a time, or use the interval of the fit."
        )
    if not (fit.problem.weight[:, _pre_treatment(fit)] > 0).any(axis=1).all():
        raise PanelError(
            "The conformal test needs every unit observed before the treatment starts. Drop the "
            "units that enter later."
        )
    return np.flatnonzero(after)
