"""The steps of a fit: check the design, select the sample and the model, and add the variance."""

from dataclasses import dataclass

import numpy as np

from panelcf._utils.memory import require
from panelcf._utils.parallel import single_threaded_blas
from panelcf._utils.progress import progress_stages
from panelcf._utils.text import counted
from panelcf.errors import PanelError, announce
from panelcf.estimators.registry import METHODS
from panelcf.fitting.choose_variance import check_variance, fit_with_variance, preferred_variance
from panelcf.fitting.fit import Estimates, Fit
from panelcf.fitting.inference_notes import inference_notes, slope_notes
from panelcf.fitting.model_notes import model_notes
from panelcf.formula.build import ModelData, build, check_variation
from panelcf.model_selection.block_folds import BACKTEST
from panelcf.model_selection.racing import rounds
from panelcf.model_selection.rank_and_penalty import ModelSelector, Selection
from panelcf.options import Options
from panelcf.sample.estimands import att
from panelcf.sample.notes import sample_notes
from panelcf.sample.rules import (
    Sample,
    SampleRules,
    additive_effects,
    fittable,
    needs_history,
    select_sample,
    unidentified_rows,
)

# A fold fits every candidate, which takes about as long as this many draws.
_DRAWS_PER_FOLD = 50
_ENOUGH_DRAWS = 5000


@dataclass(frozen=True)
class Estimation:
    """A finished fit. ``params`` has the ATT and then the slopes.

    ``source`` is the one given, less any rows of a cross-section that could not be imputed.
    """

    source: ModelData
    selection: Selection
    fit: Fit
    params: Estimates
    notes: tuple[str, ...]


def fit_model(source: ModelData, options: Options) -> Estimation:
    """Take each step in turn, and issue its warnings."""
    _check_design(source, options)
    with single_threaded_blas():
        source, sample = _select_sample(source, options.rules)
        check_memory(sample, options)
        if (predictors := sample.panel.predictors) is not None:
            predictors.check(sample.problem.imputed, sample.panel.units, sample.panel.periods)
        notes = announce(sample_notes(source, sample, options.selection.method))
        variance = preferred_variance(sample, options.variance)
        cv = options.selection.cv
        tuning = _DRAWS_PER_FOLD * (cv.folds or 0)
        draws = sum(variance.kind.passes(sample.panel, variance, cohort_specific=False))
        with progress_stages(options.execution.progress, "Fitting", [tuning, draws]) as stages:
            stages.begin([n for n in rounds(cv.folds or 0) if n] if cv.method == BACKTEST else ())
            selection = ModelSelector(
                sample, options.selection, options.stopping, options.execution, options.seed
            ).select()
            cohort_specific = selection.estimator.cohort_specific
            stages.begin(variance.kind.passes(sample.panel, variance, cohort_specific))
            fit, decided = fit_with_variance(sample, selection, options)
            (effect,), slopes = fit.estimate(att(fit.sample)), fit.slopes()
        covariates = [fit.panel.names.covariates[j] for j in sample.covariates]
        notes += announce(selection.notes)
        notes += announce(model_notes(fit))
        notes += announce([*decided, *inference_notes(fit, effect), *fit.variance.notes()])
        notes += announce(slope_notes(fit, slopes, covariates))
    return Estimation(source, selection, fit, Estimates.join([effect, slopes]), notes)


def _check_design(source: ModelData, options: Options) -> None:
    """Refuse what is wrong only in the light of both the data and the options."""
    panel, rules = source.panel, options.rules
    unit_effects, time_effects = additive_effects(panel, rules.force)
    check_variation(panel, fittable(panel, rules), unit_effects)
    if not (source.intercept or unit_effects or time_effects):
        raise PanelError('With force="none" the model keeps a constant. Remove "- 1" or "0 +".')
    if not rules.min_t0 and needs_history(panel, rules.force):
        raise PanelError(
            "min_t0 must be at least 1 in a model with unit effects or unit trends, which need an "
            'untreated period to be estimated. With force="time" and groups after "|" it may be 0.'
        )
    if rules.log_link:
        rows, negative = panel.observations(panel.observed), np.zeros(len(source.table.frame), bool)
        negative[rows.position] = rows.outcome < 0
        if negative.any():
            raise PanelError(
                f'family="poisson" needs an outcome of zero or more, but "{panel.names.outcome}" '
                f"is negative in {source.table.rows(negative)}. Give it as it is, not as a log."
            )
    check_variance(source, options.variance.kind, options.selection.method)


def _select_sample(source: ModelData, rules: SampleRules) -> tuple[ModelData, Sample]:
    """Apply the sample rules. If nothing is left, a warning about the input may say why."""
    try:
        if len(unidentified := unidentified_rows(source.panel, rules)):
            variables = source.environment.variables()
            source = build(source.formula, source.table, source.columns, variables, unidentified)
        return source, select_sample(source.panel, rules)
    except PanelError as error:
        warnings = [note.text for note in source.notes if note.category is not None]
        raise PanelError(" ".join([str(error), *warnings])) from None


def check_memory(sample: Sample, options: Options) -> None:
    """Refuse draws that could not all be kept: each has its fit, and then its event study."""
    panel, method = sample.panel, sample.rules.methods[options.selection.method]
    variance, t = preferred_variance(sample, options.variance), len(panel.periods)
    draws = variance.nboots * variance.kind.random
    size = 100 * t + 32 * len(panel.x)
    if panel.absorbed is not None:
        size += 2000 + 8 * panel.absorbed.design.shape[1]
    treated = int(np.count_nonzero(sample.problem.ever_treated))
    if sample.rules.log_link:
        size += 2000 + 8 * treated * (1 + sample.problem.structure.own(t).shape[1])
    elif not method.estimator.is_ols:
        # A rank beyond the panel's shorter side is refused later, for what it is.
        rank = min(max(options.selection.settings.ranks or (10,)), len(panel.units), t)
        size += 2000 + 8 * t * rank
    cure = "Lower it, or pass se=False."
    if draws > _ENOUGH_DRAWS:
        cure = "A few thousand replications are enough."
    require(draws * size, f"nboots={draws:,}", cure)

    left_out = variance.kind.n_leave_one_out(panel, variance)
    cure = 'Lower nboots, or use method="sdid" or "ife", whose replications need little memory.'
    if left_out:
        cure = 'Use vartype="bootstrap" without ci_method="bca".'
    for one in [METHODS[name] for name in method.members] or [method]:
        if one.estimator.keeps_treated_rows:
            require(
                8 * (t + 1) * treated * (variance.kind.share_of_units * draws + left_out),
                f"Keeping {one.title}'s fit to {counted(treated, 'treated unit')} in "
                f"{draws + left_out:,} replications",
                cure,
            )
