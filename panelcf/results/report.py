"""The HTML report, whose sections follow the checklist of Liu, Wang and Xu."""

import math
import platform
import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from importlib.metadata import version

from panelcf import plots
from panelcf._utils.text import as_literal, counted, level
from panelcf._version import __version__
from panelcf.diagnostics.backtest import Backtest
from panelcf.diagnostics.base import explained_verdict
from panelcf.diagnostics.diagnose import Diagnosis, Diagnostics, diagnostics_requested
from panelcf.diff_in_diff.robustness import Robustness
from panelcf.effects.implied_weights import balance, weight_dimensions
from panelcf.effects.twfe import twfe, twfe_column
from panelcf.errors import PanelError
from panelcf.fitting.inference_notes import FEW_FOR_NORMAL
from panelcf.model_selection.block_folds import CV
from panelcf.results.analysis import Analysis
from panelcf.results.description import describe
from panelcf.results.fit_charts import fit_chart
from panelcf.results.panel_charts import view_chart
from panelcf.results.summary import fit_column, fit_summary
from panelcf.tables.formats import format_number
from panelcf.tables.html_page import bullets, element, figure_html, page, table
from panelcf.tables.model_comparison import Comparison
from panelcf.tables.printable import render
from panelcf.tables.summary_table import Block, SummaryTable

_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "linearmodels", "matplotlib")
_CAPTIONS = {
    "status": "The status of each unit in each period. The method assumes strict exogeneity: ask "
    "whether these paths could have responded to past outcomes.",
    "outcome": "The outcome over time, in all complete rows. Look for outliers and irregularities "
    "that call for a transformation.",
    "cv": "The prediction error of each candidate model.",
    "unit": "The never-treated units that make up the synthetic control.",
    "time": "The untreated periods that make up the baseline.",
    "predictor": "The weight of each predictor in the match.",
    "counterfactual": "The treated units' outcome, and that of their synthetic control.",
    "backtest": "Each model's prediction error for untreated outcomes that were held out in the "
    "pattern of the real treatment.",
    "gap": "Average effects by time since onset, where 1 is the first treated period. Those before "
    "it and any anticipation are in-sample residuals; the tests below predict out of sample.",
    "robustness": "The event study of each estimator, on the same rows. Before onset, this fit "
    "shows residuals, and the others show differences from their base period.",
    "placebo": "The last periods before onset are held out of the fit and predicted.",
    "pretrend": "Each period before onset is held out in turn and predicted.",
    "carryover": "The first periods after each exit are held out of the fit and predicted.",
}
_paragraph = partial(element, "p")


def report(
    analysis: Analysis,
    diagnosis: Diagnosis | str,
    diagnostics: Diagnostics,
    backtest: Backtest | str,
    robustness: Robustness | str,
) -> str:
    """Return the page as HTML.

    A string in place of a result says why there is none. ``diagnostics`` is the user's argument,
    which the page repeats in its code.
    """
    names, notes = analysis.fit.panel.names, _notes(analysis, diagnosis)
    outcomes = partial(plots.axes.show, view_chart(analysis.source.panel, "outcome", None, None))
    tested = diagnostics if isinstance(diagnosis, Diagnosis) else False
    sections: dict[str, Iterable[str]] = {
        "Treatment status": [_figure(analysis, "status")],
        "Outcomes": [figure_html(outcomes, _CAPTIONS["outcome"])],
        "What was dropped": _dropped_section(analysis),
        "Estimates": _estimates_section(analysis),
        "Event study": [_figure(analysis, "gap")],
        "Backtest": _backtest_section(backtest),
        "Diagnostics": _diagnostics_section(diagnosis),
        "Other estimators": _robustness_section(robustness),
        "Warnings and notes": [bullets(notes) if notes else _paragraph("There are none.")],
        "To repeat this analysis": _replication_code(analysis, tested),
    }
    return page(
        f"Effect of {names.treatment} on {names.outcome}",
        _introduction(analysis, diagnosis),
        sections,
    )


def _figure(analysis: Analysis, kind: str, **options: str) -> str:
    caption = _CAPTIONS[options.get("by", kind)]
    return figure_html(lambda ax: plots.axes.show(fit_chart(analysis, kind, options), ax), caption)


def _introduction(analysis: Analysis, diagnosis: Diagnosis | str) -> Iterator[str]:
    """Yield the opening paragraph: the ATT, and each test's status."""
    estimate, se, _, low, high, count = analysis.params.frame().iloc[0]
    uncertainty = "with no standard error"
    if not math.isnan(se):
        uncertainty = (
            f"with a standard error of {format_number(se, se)} and a "
            f"{level(analysis.fit.options.variance.alpha)} interval "
            f"from {format_number(low, se)} to {format_number(high, se)}"
        )
    text = (
        f"{analysis.fit.title} estimates the average effect on the "
        f"{counted(int(count), 'treated observation')} at {format_number(estimate, se)}, "
        f"{uncertainty}."
    )
    if analysis.fit.scale != "level":
        share, _, _, low, high, _ = analysis.effects().frame().iloc[0]
        interval = f", with an interval from {low:.1%} to {high:.1%}" * (not math.isnan(low))
        text += f" That is {share:.1%} of their imputed total{interval}." * (not math.isnan(share))
    if notes := len(_notes(analysis, diagnosis)):
        text += f' See "Warnings and notes" for {counted(notes, "remark")} on this fit.'
    yield _paragraph(text)
    if isinstance(diagnosis, Diagnosis):
        yield from map(_paragraph, diagnosis.conclusion.paragraphs[:1])
        statuses = diagnosis.to_frame()["status"].items()
        yield bullets(f"{str(name).capitalize()} test: {status}" for name, status in statuses)


def _dropped_section(analysis: Analysis) -> Iterator[str]:
    reasons, total = analysis.dropped()["reason"].value_counts(), len(analysis.source.table.frame)
    if reasons.empty:
        yield _paragraph(f"All {total:,} rows are used.")
    else:
        yield _paragraph(f"{analysis.nobs:,} of {total:,} rows are used. The others were dropped:")
        yield bullets(f"{counted(count, 'row')}: {reason}" for reason, count in reasons.items())
    covariates = analysis.source.panel.names.covariates
    if absorbed := [name for name in covariates if name not in analysis.params.index]:
        yield _paragraph(f"Covariates dropped as collinear: {', '.join(absorbed)}.")


def _estimates_section(analysis: Analysis) -> Iterator[str]:
    models = {analysis.fit.title: fit_column(analysis)}
    try:
        with warnings.catch_warnings():
            # The regression's diagnostics that the page does not show can be undefined.
            warnings.simplefilter("ignore", RuntimeWarning)
            models = {"TWFE": twfe_column(twfe(analysis.source)), **models}
    except PanelError as reason:
        remark = f"The two-way fixed effects regression cannot be fitted: {reason}"
    else:
        remark = (
            "TWFE is the conventional two-way fixed effects regression on all complete rows. Where "
            "effects differ between observations, it need not estimate their average."
        )
        if analysis.params.estimates.clusters.count[0] < FEW_FOR_NORMAL:
            remark += " With so few treated clusters, its standard error is unreliable."
    yield table(Comparison(models).as_html())
    yield _paragraph(remark)
    yield table(render(fit_summary(analysis, None)).as_html())
    if analysis.cv_table is not None:
        yield _figure(analysis, "cv")
    if analysis.fit.estimator.has_donor_weights:
        yield from _synthetic_control(analysis)
    yield element("h3", "For a methods section")
    yield _paragraph(describe(analysis))


def _synthetic_control(analysis: Analysis) -> Iterator[str]:
    """Yield the weights, the balance on any predictors, and the two paths."""
    dimensions = weight_dimensions(analysis.fit)
    yield from (_figure(analysis, "weights", by=side) for side in dimensions)
    if "predictor" in dimensions:
        frame = balance(analysis.fit, None)
        rows = [[str(name), *map(format_number, row)] for name, row in frame.iterrows()]
        block = Block(["", *(name.capitalize() for name in frame.columns)], rows)
        yield table(render(SummaryTable("Predictor Balance", ({}, {}), [block])).as_html())
    if analysis.has_onset:
        yield _figure(analysis, "counterfactual")


def _backtest_section(backtest: Backtest | str) -> Iterator[str]:
    if isinstance(backtest, str):
        yield _paragraph(backtest)
        return
    yield table(backtest.summary().as_html())
    if len(backtest.to_frame()) > 1:
        yield figure_html(backtest.plot, _CAPTIONS["backtest"])


def _robustness_section(robustness: Robustness | str) -> Iterator[str]:
    if isinstance(robustness, str):
        yield _paragraph(robustness)
        return
    yield table(robustness.summary().as_html())
    yield figure_html(robustness.plot, _CAPTIONS["robustness"])


def _diagnostics_section(diagnosis: Diagnosis | str) -> Iterator[str]:
    if isinstance(diagnosis, str):
        yield _paragraph(diagnosis)
        return
    yield table(diagnosis.summary().as_html())
    for name, test in diagnosis.tests.items():
        yield element("h3", f"{name.capitalize()} test: {test.status}")
        yield figure_html(test.plot, f"{_CAPTIONS[name]} {explained_verdict(test)}")


def _notes(analysis: Analysis, diagnosis: Diagnosis | str) -> list[str]:
    tests = {} if isinstance(diagnosis, str) else diagnosis.tests
    notes = [f"{name.capitalize()} test: {note}" for name in tests for note in tests[name].notes]
    return [*analysis.notes, *notes]


def _replication_code(analysis: Analysis, diagnostics: Diagnostics) -> Iterator[str]:
    """Yield the code and the versions that reproduce the analysis."""
    names = analysis.fit.panel.names
    options = {
        "index": [names.unit, names.time],
        **analysis.call,
        "seed": analysis.fit.options.seed,
    }
    arguments = [
        repr(analysis.source.formula),
        "data",
        *(f"{k}={as_literal(v)}" for k, v in options.items()),
    ]
    lines = [
        f"from panelcf import {'CV, ' * isinstance(options.get('cv'), CV)}fect",
        "",
        "res = fect(",
        *(f"    {argument}," for argument in arguments),
        ")",
    ]
    if diagnostics_requested(diagnostics):
        asked = diagnostics if isinstance(diagnostics, Mapping) else {}
        lines.append(f"res.diagnose({', '.join(f'{k}={as_literal(v)}' for k, v in asked.items())})")
    rows, columns = analysis.source.table.frame.shape
    yield _paragraph(f"The data have {counted(rows, 'row')} and {counted(columns, 'column')}.")
    yield element("pre", "\n".join(lines))
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    yield _paragraph(
        f"Made with panelcf {__version__}, Python {platform.python_version()}, {libraries}."
    )
    yield _paragraph(
        'Method: Liu, Wang and Xu (2024), "A Practical Guide to Counterfactual Estimators for '
        'Causal Inference with Time-Series Cross-Sectional Data", American Journal of Political '
        "Science."
    )
