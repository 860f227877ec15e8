"""Every test that applies to a fit, and their conclusion, as a table and a plot."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from panelcf import plots
from panelcf._utils.arrays import Bools
from panelcf._utils.progress import progress_stages
from panelcf._utils.text import span
from panelcf.diagnostics.base import (
    beside_att,
    error_label,
    meaning_of_a_pass,
    model_header,
    range_text,
    tested_att,
    tost_intervals,
)
from panelcf.diagnostics.conclusion import F_SHARE, Advise, Test, conclude, tested_together
from panelcf.diagnostics.placebo_carryover import HoldoutTest
from panelcf.diagnostics.pretrend import SLOPE_COLUMNS, PretrendTest, trend_of
from panelcf.effects.estimates import inference_header
from panelcf.effects.observations import event_study_cells
from panelcf.errors import PanelError
from panelcf.fitting.fit import Fit
from panelcf.plots.chart import HEIGHT, Chart
from panelcf.tables.formats import format_number, format_pvalue
from panelcf.tables.printable import Plottable
from panelcf.tables.summary_table import Block, SummaryTable

#: Whether to run the tests, or the arguments of `FectResults.diagnose` to run them with.
Diagnostics = bool | Mapping[str, Any]

# Inches; the height of a page.
_TALLEST = 9.0
_STATUSES = {
    "passes": "no error is found, and one beyond the range is ruled out.",
    "inconclusive": "no error is found, but one beyond the range is not ruled out.",
    "small violation": "an error is found, but it is in the range and small relative to the ATT.",
    "fails": "an error is found, and it may be large.",
}


class NoTestApplies(PanelError):
    """None of the diagnostic tests can be run on a fit."""


class Diagnosis(Plottable):
    """The result of `FectResults.diagnose`: the placebo, pretrend and carryover tests of a fit.

    The tests are those of Liu, Wang and Xu (2024), with a test of a linear trend. Their combination
    into one conclusion, which controls the family-wise error rate, is panelcf's own.

    Attributes
    ----------
    conclusion : Conclusion
        Whether the tests together give evidence against the model, and what to do next.

    References
    ----------
    Liu, L., Wang, Y. and Xu, Y. (2024). A Practical Guide to Counterfactual Estimators for Causal
    Inference with Time-Series Cross-Sectional Data. *American Journal of Political Science* 68(1),
    160-176.

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.load("castle")
    >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"], vartype="analytic")
    >>> diagnosis = res.diagnose()
    >>> list(diagnosis.tests), list(diagnosis.skipped)
    (['placebo', 'pretrend'], ['carryover'])
    >>> diagnosis.conclusion.rejected
    False
    """

    _PLOT = "diagnosis"

    def __init__(
        self,
        fit: Fit,
        runners: Mapping[str, Callable[[], Test]],
        where: Bools | None,
        advise: Advise,
    ) -> None:
        self._fit, self._names, self._where = fit, list(runners), where
        outcomes = _run_tests(fit, runners)
        self._tests = {name: one for name, one in outcomes.items() if not isinstance(one, str)}
        self._skipped = {name: one for name, one in outcomes.items() if isinstance(one, str)}
        if not self._tests:
            raise NoTestApplies(" ".join(["No test applies to this fit.", *self._skipped.values()]))
        self._family = tested_together(self._tests, fit.options.seed)
        self.conclusion = conclude(fit, self._tests, self._family, advise)

    @property
    def tests(self) -> Mapping[str, Test]:
        """The tests that apply, under the names "placebo", "pretrend" and "carryover"."""
        return MappingProxyType(self._tests)

    @property
    def skipped(self) -> Mapping[str, str]:
        """The reason why each remaining test does not apply, by the test's name."""
        return MappingProxyType(self._skipped)

    @property
    def next_steps(self) -> tuple[str, ...]:
        """Advice for each test whose status is "fails", following Liu, Wang and Xu (2024).

        It does not adjust for multiple testing; `conclusion` does.
        """
        failed = {name: test for name, test in self._tests.items() if test.status == "fails"}
        steps = []
        if failed.keys() & {"placebo", "pretrend"}:
            if self._fit.sample.rules.log_link:
                steps.append(
                    'Allow for unequal growth with unit trends or period slopes after "|", and '
                    "diagnose again. res.sensitivity() shows how large a violation would overturn "
                    "the result."
                )
            elif self._fit.method == "fe":
                steps.append(
                    'Allow for time-varying confounders with method="ife" or "mc", and diagnose '
                    "again."
                )
            else:
                others = " or ".join(f'"{one}"' for one in ("ife", "mc") if one != self._fit.method)
                steps.append(
                    f"Try method={others}. If that fails too, suspect anticipation or feedback "
                    "from past outcomes to treatment, which no factor model removes; "
                    "res.sensitivity() shows how large a violation would overturn the result."
                )
            steps.append(
                "If units anticipated the treatment by k periods, fit again with anticipation=k."
            )
        if "carryover" in failed:
            steps.append(
                f"Fit again with carryover_rm={failed['carryover'].periods[-1]}, which keeps those "
                "periods out of the model, and diagnose again."
            )
        return tuple(steps)

    def to_frame(self) -> pd.DataFrame:
        """Return the statistics of each test.

        Returns
        -------
        DataFrame
            One row for each test, with ``pvalue``, ``tost_pvalue``, ``status`` and ``verdict``. The
            placebo and carryover tests fill ``estimate`` and ``se``. The pretrend test fills
            ``fvalue``, ``slope``, ``slope_se`` and ``slope_pvalue``, and its ``pvalue`` is that of
            the F test. The p-values are not adjusted for multiple testing.
        """
        rows = []
        for name in self._names:
            test = self._tests.get(name)
            row: dict[str, Any] = {"status": "does not apply", "verdict": self._skipped.get(name)}
            if test is not None:
                row = {
                    "tost_pvalue": test.tost_pvalue,
                    "status": test.status,
                    "verdict": test.verdict,
                }
            if isinstance(test, HoldoutTest):
                row |= {"estimate": test.estimate, "se": test.se, "pvalue": test.pvalue}
            elif isinstance(test, PretrendTest):
                row |= {"fvalue": test.fvalue, "pvalue": test.f_pvalue}
                row |= {name: getattr(test, name) for name in SLOPE_COLUMNS}
            rows.append(row)
        numbers = ["estimate", "se", "fvalue", "pvalue", "tost_pvalue"]
        columns = [*numbers, "status", "verdict", *SLOPE_COLUMNS]
        return pd.DataFrame(rows, pd.Index(self._names, name="test"), columns)

    def _summary_table(self) -> SummaryTable:
        first, fit = next(iter(self._tests.values())), self._fit
        model = model_header(fit, self._where, first.scale)
        model["Equivalence range"] = range_text(first.equivalence_range)
        return SummaryTable(
            "Diagnostic Tests",
            (model, inference_header(fit.options, fit.panel.names)),
            [self._tests_of_zero(), self._tests_of_equivalence()],
            list(self._notes()),
            lead=self.conclusion.paragraphs,
            code=self.conclusion.code,
        )

    def _tests_of_zero(self) -> Block:
        rows, table = [], self.to_frame()
        for one in self._family.values():
            if one.estimate is None:
                size = [f"F = {table['fvalue']['pretrend']:.2f}", ""]
            else:
                estimate, se = one.estimate.frame()[["estimate", "se"]].iloc[0]
                size = [format_number(estimate, se), format_number(se, se)]
            pvalues = map(format_pvalue, (one.pvalue, one.adjusted_pvalue))
            rows.append([one.label, span(one.periods), *size, *pvalues])
        return Block(
            ["Is it zero?", "periods", "estimate", "std err", "p-value", "adjusted p"], rows
        )

    def _tests_of_equivalence(self) -> Block:
        rows = []
        for name in self._names:
            cells = ["", "does not apply", ""]
            if (test := self._tests.get(name)) is not None:
                missed = beside_att(test.detectable, tested_att(test))
                cells = [format_pvalue(test.tost_pvalue), test.status, missed]
            rows.append([name.capitalize(), *cells])
        return Block(["Is it small?", "TOST p", "verdict", "could miss"], rows, (0, 2, 3))

    def _notes(self) -> Iterator[str]:
        found = [trend_of(test) for test in self._tests.values() if isinstance(test, PretrendTest)]
        trends = [one for one in found if not isinstance(one, str)]
        yield (
            "Each estimate should be zero if the model is correct. Period 0 is the last one before "
            "onset."
            + "".join(f" The linear trend is per period, {trend.units}." for trend in trends)
            + " The conclusion uses the p-values adjusted for multiple testing."
            + f" The F test has little power, and gets {F_SHARE:.0%} of the significance level."
            * ("pretrend" in self._family)
        )
        statuses = dict.fromkeys(test.status for test in self._tests.values())
        yield " ".join(
            [
                "Each verdict is for one test, without adjustment. A small TOST (two one-sided "
                "tests) p-value is evidence that the error lies within the equivalence range.",
                *(f'"{status.capitalize()}": {_STATUSES[status]}' for status in statuses),
                '"Could miss" is the error against which a test has 80% power; for the pretrend '
                "test, it is an error in a single period.",
            ]
        )
        if passed := [test for test in self._tests.values() if test.status == "passes"]:
            yield meaning_of_a_pass(passed[0])
        for name in self._names:
            test = self._tests.get(name)
            notes = [self._skipped[name]] if test is None else list(test.notes)
            if isinstance(test, PretrendTest) and isinstance(reason := trend_of(test), str):
                notes.append(reason)
            if notes:
                yield " ".join([f"{name.capitalize()}:", *notes])

    def _chart(self) -> Chart:
        rows = {}
        for name, test in self._tests.items():
            frame, label_suffix = tost_intervals(test)
            labels = [f"period {time}" for time in test.periods]
            rows[name] = (
                frame,
                labels if len(frame) == len(labels) else [f"periods {span(test.periods)}"],
            )
        note = f"{'Evidence' if self.conclusion.rejected else 'No evidence'} against the model"
        if trend := self._family.get("trend"):
            note += f"\n{plots.diagnostics.format_pvalues({'Linear trend': trend.pvalue})}"
        draw = partial(
            plots.diagnostics.diagnosis, rows=rows, ends=test.equivalence_range, note=note
        )
        n_rows = sum(len(frame) + 2 for frame, _ in rows.values())
        return Chart(
            self.to_frame(),
            draw,
            x=error_label(self._fit.panel.names.outcome, test.scale),
            y="",
            label_suffix=label_suffix,
            horizontal=True,
            height=min(max(HEIGHT, (0.6 + 0.15 * n_rows) / 0.77), _TALLEST),
        )


def _run_tests(fit: Fit, runners: Mapping[str, Callable[[], Test]]) -> dict[str, Test | str]:
    """Run the tests under one progress bar, and give the reason for each that does not apply."""
    # Only the pretrend test knows how many refits it takes, so it goes first and sets the scale.
    names = sorted(runners, key=lambda name: name != "pretrend")
    exits = event_study_cells(fit, "exit").any()
    refits = [int(exits or name != "carryover") for name in names]
    outcomes: dict[str, Test | str] = {}
    with progress_stages(fit.options.execution.progress, "Diagnostics", refits) as stages:
        for name in names:
            stages.begin()
            try:
                outcomes[name] = runners[name]()
            except PanelError as reason:
                outcomes[name] = str(reason)
    return {name: outcomes[name] for name in runners}


def diagnostics_requested(diagnostics: Diagnostics) -> bool:
    """Check the option ``diagnostics``, and return whether it asks for the tests."""
    if not isinstance(diagnostics, bool | np.bool_ | Mapping):
        raise PanelError(
            "diagnostics must be True, False or the arguments of diagnose(), such as "
            f'{{"placebo_periods": 2}}; got {diagnostics!r}.'
        )
    return isinstance(diagnostics, Mapping) or bool(diagnostics)
