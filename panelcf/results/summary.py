"""A fit as its own regression table, and as a column beside other models."""

from typing import Any

import numpy as np
import pandas as pd

from panelcf._utils.text import counted, fect_call, span, words
from panelcf.diagnostics.diagnose import Diagnosis
from panelcf.diagnostics.gaps import rmspe
from panelcf.effects.estimates import (
    estimate_block,
    event_time_block,
    inference_header,
    proportional_legend,
    variable_header,
)
from panelcf.effects.event_studies import anticipation_note, no_event_time_notes
from panelcf.effects.implied_weights import cohort_weights, weight_dimensions
from panelcf.errors import announce
from panelcf.estimators.registry import METHODS
from panelcf.fitting.fit import Fit
from panelcf.fitting.inference_notes import too_few_clusters
from panelcf.results.analysis import Analysis
from panelcf.sample.estimands import att_shares
from panelcf.sample.rules import additive_effects
from panelcf.tables.formats import format_number, format_ratio
from panelcf.tables.model_comparison import Column, term_table, untreated_mean, yes_no
from panelcf.tables.summary_table import SummaryTable

_DONORS_NAMED = 8


def fit_summary(analysis: Analysis, alpha: float | None) -> SummaryTable:
    """Return the regression table."""
    fit, options = analysis.fit, analysis.fit.options
    names, treated = fit.panel.names, fit.sample.treated
    model = variable_header(names) | _model_header(analysis)
    sample = {
        "No. observations": f"{analysis.nobs:,}",
        "Treated observations": f"{fit.panel.count(treated):,}",
        "Rows dropped": f"{len(analysis.source.table.frame) - analysis.nobs:,}",
        f"Units ({names.unit})": f"{len(fit.panel.units):,}",
        "Treated units": f"{np.count_nonzero(treated.any(axis=1)):,}",
        f"Periods ({names.time})": f"{len(fit.panel.periods):,}",
        **inference_header(options, names),
    }
    if "Clustered by" in sample:
        sample["Clustered by"] += f" ({cluster_counts(fit)})"

    frame, by_unit = (
        one.rows(alpha)
        for one in (analysis.params, analysis.effects(weighting="unit", scale="level"))
    )
    rows = pd.concat([frame[:1], by_unit, frame[1:].assign(count=0)])
    labels = [f"ATT ({names.treatment})", "ATT, by unit", *frame.index[1:]]
    notes = list(analysis.notes)
    if fit.scale != "level":
        proportional = analysis.effects()
        rows, labels = pd.concat([proportional.rows(alpha), rows]), ["Proportional", *labels]
        slopes = ", and slopes are on the log scale" * (len(frame) > 1)
        notes += [
            *proportional.metadata.notes,
            f"{proportional_legend(options)} The ATT is in the outcome's units{slopes}.",
        ]
    blocks = [estimate_block("", labels, rows, options, alpha)]
    if fit.panel.agg_weight is not None:
        notes.append('"ATT, by unit" counts units equally, and uses the weights only within each.')
    if fit.estimator.matches_levels:
        notes.append(_donors_note(fit))
    if analysis.has_onset:
        block, legend = event_time_block(analysis.dynamic(), alpha)
        if block is not None:
            blocks.append(block)
            anticipation = options.rules.anticipation
            notes.append(
                "The event study is proportional. "
                * (fit.scale != "level")
                + f"{legend} Estimates up to {-anticipation} "
                "are in-sample residuals, so test the assumptions with res.diagnose()."
                + f" {anticipation_note(fit.options.rules.anticipation, fit.panel)}"
                * bool(anticipation)
            )
            notes += announce(no_event_time_notes(fit, "onset"))
    if "decay" in METHODS[fit.method].takes:
        notes.append(_rerun_note(analysis))
    return SummaryTable(analysis.params.metadata.title, (model, sample), blocks, notes)


def _rerun_note(analysis: Analysis) -> str:
    """Give the call that fixes the estimator's settings, and so repeats the fit without tuning."""
    fit, names = analysis.fit, analysis.fit.panel.names
    options = {"method": fit.method} | fit.estimator.hyperparameters
    options |= {key: one for key, one in analysis.call.items() if key not in (*options, "cv")}
    if "seed" in options:
        options["seed"] = fit.options.seed
    call = fect_call(analysis.source.formula, [names.unit, names.time], options)
    return "\n    ".join(["To rerun this fit without tuning:", *call.splitlines()])


def _donors_note(fit: Fit) -> str:
    """List the donors that have the largest weights."""
    table, shares = cohort_weights(fit, att_shares(fit.sample), "unit")
    weights = (table @ shares).sort_values(key=abs, ascending=False, kind="stable")
    weights = weights[weights != 0]
    named = [f"{words(donor)} {weight:.3f}" for donor, weight in weights[:_DONORS_NAMED].items()]
    more = f", and {len(weights) - len(named):,} more" * (len(weights) > len(named))
    return (
        f"Donor weights{', averaged over cohorts' * (len(shares) > 1)}: {', '.join(named)}{more}. "
        'See res.implied_weights(by="unit"), res.balance() and res.leave_one_out().'
    )


def cluster_counts(fit: Fit) -> str:
    """Write the number of clusters, in each dimension if there are two."""
    cell_clusters = fit.panel.cell_clusters[:, fit.panel.observed]
    sizes = [len(np.unique(codes)) for codes in cell_clusters] or [fit.clustering.size]
    return " and ".join(f"{size:,}" for size in sizes)


def _model_header(analysis: Analysis) -> dict[str, str]:
    """Return the summary's header rows that describe the model."""
    fit, options, columns = analysis.fit, analysis.fit.options, analysis.source.columns
    method = fit.sample.rules.methods[fit.method]
    force = "time" if fit.estimator.matches_levels else options.rules.force
    header = {"Method": fit.title, "Fixed effects": force}
    if fit.panel.respondents is not None:
        header["Cross-sections"] = counted(np.count_nonzero(fit.panel.observed), "cell")
    if analysis.source.effects_text:
        header["Further effects"] = analysis.source.effects_text
    if columns.exposure is not None:
        header["Exposure"] = str(columns.exposure)
    if columns.fit_weights is not None and columns.fit_weights == columns.agg_weights:
        header["Weights"] = str(columns.fit_weights)
    else:
        named = {"Fit weights": columns.fit_weights, "Averaging weights": columns.agg_weights}
        header |= {key: str(column) for key, column in named.items() if column is not None}
    if fit.lam is not None:
        header["Penalty (lam)"] = f"{fit.lam:.4g} (rank {fit.solution.rank})"
    elif "r" in method.takes:
        header["Factors (r)"] = str(fit.solution.rank)
        how = " (automatic)" if fit.solution.penalty_index else " (chosen)"
        how *= options.selection.settings.ridge is None
        header["Ridge"] = f"{fit.ridge:.3g}{how}" if fit.ridge else "none"
    elif method.averages:
        header |= {
            model.describe(): f"weight {share:.2f}"
            for model, share in fit.estimator.components.items()
        }
    elif (synthetic := fit.solution.donor_weights) is None:
        header |= fit.estimator.summary_rows()
    else:
        header["Cohorts"] = str(len(synthetic.unit_weights))
        for dimension in weight_dimensions(fit):
            table, shares = cohort_weights(fit, att_shares(fit.sample), dimension)
            if dimension == "predictor":
                header["Predictors"] = str(len(table))
            else:
                label = "Effective controls" if dimension == "unit" else "Effective periods"
                header[label] = f"{(1 / (table**2).sum()) @ shares:.1f}"
        if "ridge" in method.takes:
            how = " (chosen)" * (options.selection.settings.ridge is None)
            header["Ridge"] = f"{fit.ridge:.4g}{how}"
    if (cv := analysis.cv) is not None:
        header["Chosen by"] = f"{cv.method} CV, {cv.folds} folds, {cv.rule}"
    if fit.solution.rank or not (
        fit.problem.structure.absorbed is None or fit.estimator.cohort_specific
    ):
        header["Mean leverage"] = f"{fit.leverage[fit.sample.treated].mean():.3g}"
    if not method.estimator.is_ols:
        if not (fit.sample.rules.log_link or np.isnan(fit.extrapolation.ratio)):
            header["Extrapolation"] = format_ratio(fit.extrapolation.ratio)
        header["Converged"] = "yes" if fit.solution.converged else "NO"
    header["Min. untreated (min_t0)"] = str(options.rules.min_t0)
    if fit.uses_donor_weights or method.donors_only:
        error = rmspe(fit.sample, fit.effect, fit.problem.weight > 0)
        header["Pre-treatment RMSPE"] = format_number(error)
    if not fit.uses_donor_weights:
        residuals = fit.effects_of(fit.panel.observations(fit.problem.weight > 0))
        header["RMSE, untreated"] = format_number(float(np.sqrt(np.mean(residuals**2))))
    return header


def model_effects(fit: Fit) -> tuple[bool, bool]:
    """Return whether the model has unit effects and period effects."""
    unit, time = additive_effects(fit.panel, fit.options.rules.force)
    return unit and not fit.estimator.matches_levels, time


def fit_column(analysis: Analysis, diagnosis: Diagnosis | str | None = None) -> Column:
    """Return the fit as a column of a model comparison.

    ``diagnosis`` holds the tests if they were asked for, or says why there are none.
    """
    fit, panel, columns = analysis.fit, analysis.fit.panel, analysis.source.columns
    variance = fit.options.variance
    unit, time = model_effects(fit)
    weighted = (columns.fit_weights is not None) + 2 * (columns.agg_weights is not None)
    facts: dict[str, Any] = {
        "unit_effects": yes_no(unit),
        "time_effects": yes_no(time),
        "further_effects": analysis.source.effects_text or "No",
        "weighted": ("No", "Fit only", "ATT only", "Yes")[weighted],
        "r": fit.solution.rank if {"r", "lam"} & set(METHODS[fit.method].takes) else None,
        "lam": fit.lam,
        "ridge": fit.ridge or None,
        "N": analysis.nobs,
        "n_units": len(fit.panel.units),
        "n_treated_units": int(np.count_nonzero(fit.sample.treated.any(axis=1))),
        "n_periods": len(fit.panel.periods),
        "untreated_mean": untreated_mean(
            panel.y, panel.observed & ~panel.treated, panel.fit_weight
        ),
    }
    remarks = [] if fit.solution.converged else ["the fit did not converge"]
    if METHODS[fit.method].averages:
        parts = (
            f"{share:.2f} {model.describe()}" for model, share in fit.estimator.components.items()
        )
        remarks.append(f"counterfactuals are {' + '.join(parts)}")
    elif note := fit.estimator.table_note():
        remarks.append(note)
    if analysis.params.estimates.noiseless[0]:
        remarks.append("no standard error, as the data show no sampling variation")
    elif too_few_clusters(fit.options.variance, analysis.params.estimates)[0]:
        remarks.append("too few clusters for a reliable standard error")
    if removed := analysis.fit.options.rules.carryover_rm:
        remarks.append(f"periods up to {removed} after each exit are left out of the fit")
    if anticipation := analysis.fit.options.rules.anticipation:
        remarks.append(f"the fit leaves out {counted(anticipation, 'period')} before each onset")
    if isinstance(diagnosis, str):
        remarks.append("no diagnostic test applies")
    elif diagnosis is not None:
        frame = diagnosis.to_frame()[["pvalue", "tost_pvalue"]].loc[list(diagnosis.tests)]
        facts |= {f"{name}_{key}": p for key in frame for name, p in frame[key].items()}
        remarks.append(_tested_periods_note(diagnosis))
    errors = variance.kind.table_label if variance.enabled else None
    draws = variance.nboots if variance.kind.random else None
    cluster = str(panel.names.cluster) if errors else None
    frame = analysis.params.frame()
    terms = term_table(frame["estimate"], frame["se"], frame["pvalue"], analysis.params.interval)
    if fit.scale != "level":
        effect = analysis.effects()
        row = effect.frame().set_axis([f"{panel.names.treatment}, proportional"])
        first = term_table(row["estimate"], row["se"], row["pvalue"], effect.interval)
        terms = pd.concat([terms[:1], first.assign(t=effect.tvalues), terms[1:]])
        exposure = f' with exposure "{columns.exposure}"' * (columns.exposure is not None)
        slopes = ", whose slopes are on the log scale" * (len(frame) > 1)
        remarks.insert(0, f"Poisson model{exposure}{slopes}")
    return Column(
        outcome=panel.names.outcome,
        terms=terms,
        errors=errors,
        cluster=cluster,
        facts=facts,
        remarks=tuple(remarks),
        draws=draws,
    )


def _tested_periods_note(diagnosis: Diagnosis) -> str:
    """Say which periods the tests cover, and their equivalence range."""
    tests = diagnosis.tests
    periods = [f"{name} periods {span(test.periods)}" for name, test in tests.items()]
    low, high = map(format_number, next(iter(tests.values())).equivalence_range)
    if (rows := next(iter(tests.values())).subgroup) is not None:
        periods.insert(0, f"tests of a subgroup of {counted(rows, 'row')}")
    scale = "proportional " * (next(iter(tests.values())).scale != "level")
    return ", ".join([*periods, f"{scale}equivalence range {low} to {high}"])
