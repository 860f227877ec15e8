"""A fit in words: a paragraph for the methods section of a paper."""

import math
from collections.abc import Iterator

from panelcf._utils.text import counted, quoted
from panelcf.effects.sentences import (
    estimate_sentence,
    in_a_series,
    inference_sentences,
    paragraph,
    sample_sentences,
)
from panelcf.estimators.registry import METHODS
from panelcf.fitting.fit import Fit
from panelcf.model_selection.block_folds import BACKTEST, CV
from panelcf.results.analysis import Analysis
from panelcf.results.summary import cluster_counts, model_effects

# The keys are the methods' titles.
_ESTIMATORS = {
    "FEct": "the fixed effects counterfactual estimator (FEct; see also Borusyak, Jaravel and "
    "Spiess 2024; Gardner 2022)",
    "Poisson FEct": "a Poisson quasi-likelihood regression (Wooldridge 2023)",
    "IFEct": "the interactive fixed effects counterfactual estimator (IFEct; Bai 2009; Gobillon "
    "and Magnac 2016)",
    "gsynth": "the generalized synthetic control method (Xu 2017)",
    "MC": "matrix completion (Athey et al. 2021)",
    "SC": "the synthetic control method (Abadie, Diamond and Hainmueller 2010)",
    "ASC": "the ridge-augmented synthetic control method (Ben-Michael, Feller and Rothstein 2021)",
    "SDID": "synthetic difference-in-differences (SDID; Arkhangelsky et al. 2021)",
    "TROP": "panelcf's variant of the triply robust panel estimator (TROP; Athey et al. 2025)",
}
_STANDARD_ERRORS = {
    "bootstrap": "come from {draws} of a nonparametric bootstrap that resamples {clusters}",
    "jackknife": "come from a jackknife that leaves out in turn each of {clusters}",
    "analytic": "come from the estimator's influence function, which includes the estimation of "
    "the model as in Gardner (2022), summed within {clusters}",
    "bjs": "are those of Borusyak, Jaravel and Spiess (2024), with {clusters}",
    "parametric": "come from {draws} of {placebos}, which takes the treated units' errors to be "
    "like those of {donors}",
}


def describe(analysis: Analysis) -> str:
    """State the sample, the estimator, its tuning, the variance and the estimate."""
    fit, names = analysis.fit, analysis.fit.panel.names
    sentences = [
        f"We estimate the average treatment effect on the treated (ATT) of {names.treatment} on "
        f"{names.outcome} by counterfactual imputation (Liu, Wang and Xu 2024).",
        *sample_sentences(fit.panel, fit.panel.observed, analysis.dropped()),
        *_estimator(analysis),
        *_specification(analysis),
        *_tuning(analysis),
        *inference_sentences(analysis.params, _standard_errors(analysis)),
        estimate_sentence(analysis.params),
    ]
    if fit.scale != "level" and not math.isnan(analysis.effects().estimates.values[0]):
        name = "proportional effect, the observed total over the imputed total, minus one,"
        sentences.append(estimate_sentence(analysis.effects(), name, percent=True))
    return paragraph(sentences)


def _estimator(analysis: Analysis) -> Iterator[str]:
    """Name the estimator and its settings, or each member of a model average."""
    fit, opening = analysis.fit, "Untreated outcomes are imputed by"
    if not METHODS[fit.method].averages:
        name = _ESTIMATORS.get(fit.title, fit.title)
        yield f"{opening} {name}{_settings(fit)}."
        return
    members = fit.estimator.components
    parts = (f"{share:.2f} to {model.describe()}" for model, share in members.items())
    sources = (_ESTIMATORS[METHODS[name].title] for name in ("fe", *METHODS[fit.method].members))
    yield f"{opening} panelcf's model average, whose candidates are {in_a_series(sources)}."
    yield f"It gives a weight of {in_a_series(parts)}."


def _settings(fit: Fit) -> str:
    """Give the rank, the penalties or the predictors, in words that follow the estimator's name."""
    takes, settings = METHODS[fit.method].takes, []
    if fit.lam is not None:
        settings.append(f"a nuclear-norm penalty of {fit.lam:.4g}")
    elif "r" in takes:
        settings.append(counted(fit.solution.rank, "factor"))
    if fit.ridge and "ridge" in takes:
        settings.append(f"a ridge penalty of {fit.ridge:.4g}")
    if "decay" in takes:
        settings += [f"{name} {fit.estimator.hyperparameters[name]:g}" for name in takes]
    if (predictors := fit.panel.predictors) is not None:
        how = "chosen to fit the outcomes before treatment"
        if predictors.weights is not None:
            how = "fixed in advance"
        names = in_a_series(map(quoted, predictors.names))
        settings.append(f"the predictors {names}, whose weights are {how}")
    elif fit.estimator.matches_levels:
        settings.append("donor weights fitted to all outcomes before treatment")
    return f", with {in_a_series(settings)}" if settings else ""


def _specification(analysis: Analysis) -> Iterator[str]:
    """Say what the model holds, to which observations it is fitted, and how they are weighted."""
    fit, source, rules = analysis.fit, analysis.source, analysis.fit.options.rules
    kinds = [kind for kind, has in zip(("unit", "period"), model_effects(fit), strict=True) if has]
    terms = [f"{in_a_series(kinds)} fixed effects" if kinds else "a constant"]
    if fit.estimator.matches_levels:
        terms = []
    if source.effects_text:
        terms.append(f"the absorbed effects {source.effects_text}")
    if len(covariates := analysis.params.index[1:]):
        terms.append(f"the covariate{'s' * (len(covariates) > 1)} {in_a_series(covariates)}")
    if source.columns.exposure is not None:
        terms.append(f"{source.columns.exposure} as its exposure")
    if terms:
        first, *others = terms
        yield f"The model includes {first}{f', with {in_a_series(others)}' if others else ''}."
    if rules.donors_only:
        never = counted((fit.panel.adoption < 0).sum(), "never-treated unit")
        yield f"The donor pool has {never}."
    else:
        yield "It is fitted to untreated observations only."
    if rules.anticipation:
        periods = counted(rules.anticipation, "period")
        yield f"To allow for anticipation, the fit and the ATT omit {periods} before each onset."
    if rules.carryover_rm:
        periods = counted(rules.carryover_rm, "period")
        yield f"To allow for carryover, the fit omits {periods} after each exit from treatment."
    yield _weights(source.columns.fit_weights, source.columns.agg_weights)


def _weights(in_fit: object, in_average: object) -> str:
    if in_fit is not None and in_fit == in_average:
        return f"Both the fit and the average over treated observations are weighted by {in_fit}."
    average = "equally" if in_average is None else f"by {in_average}"
    if in_fit is None:
        return f"The ATT weights the treated observations {average}."
    return f"The fit is weighted by {in_fit}, and the ATT weights treated observations {average}."


def _tuning(analysis: Analysis) -> Iterator[str]:
    """Say which of the settings the data chose, and how."""
    fit, table, cv = analysis.fit, analysis.cv_table, analysis.cv
    asked, takes = fit.options.selection, METHODS[fit.method].takes
    if cv is not None and table is not None:
        ranks = table["r"].dropna()
        among = counted(len(table), "candidate")
        if "r" in takes and asked.method == fit.method and ranks.nunique() > 1:
            among += f" with {ranks.min():.0f} to {ranks.max():.0f} factors"
        elif METHODS[asked.method].members and not METHODS[asked.method].averages:
            among += f", each {METHODS[asked.method].title}"
        several = len(fit.estimator.components) > 1
        what = "The members and their weights were" if several else "The model was"
        yield f"{what} chosen from {among}, by {_scheme(cv)}{_rule(cv, fit)}."
    elif takes == ("ridge",) and asked.settings.ridge is None:
        yield "The penalty was chosen by cross-validation over the periods before treatment."
    elif METHODS[fit.method].fallback is not None and (
        METHODS[fit.method].averages or None in (asked.settings.decay, asked.settings.likeness)
    ):
        yield "The data are too small for cross-validation, so nothing was tuned."
    if fit.solution.penalty_index:
        yield (
            "Least squares gave no stable imputation at this rank, so panelcf added that ridge "
            "penalty, the smallest on its grid that does."
        )
    if not fit.solution.converged:
        yield "The fit did not converge."


def _scheme(cv: CV) -> str:
    folds = f"{cv.folds}-fold cross-validation"
    if cv.method == BACKTEST:
        return (
            f"panelcf's {folds}, which holds out untreated observations in the pattern of the "
            "real treatment"
        )
    if cv.method == "rolling":
        return f"{folds} that predicts {counted(cv.nobs, 'period')} ahead in a unit's history"
    return f"{folds} that holds out runs of {counted(cv.nobs, 'untreated period')}"


def _rule(cv: CV, fit: Fit) -> str:
    """State the rule of choice. A model average has its own, and TROP has no simplest model."""
    if METHODS[fit.method].averages:
        return ""
    mean = "geometric mean" if cv.criterion == "gmspe" else "mean"
    lowest = f"the lowest {mean} squared prediction error"
    if cv.rule != "1se" or fit.estimator.cohort_specific:
        return f", for {lowest}"
    simplest = "simplest unpenalised" if cv.method == BACKTEST else "simplest"
    rule = f", preferring the {simplest} model within one standard error of {lowest}"
    if cv.method != BACKTEST and METHODS[fit.options.selection.method].members:
        return f"{rule} of its method, and then the method whose choice has the lower error"
    return rule


def _standard_errors(analysis: Analysis) -> str:
    fit, variance = analysis.fit, analysis.fit.options.variance
    placebos = "the parametric bootstrap of Xu (2017)"
    if fit.estimator.cohort_specific:
        placebos = "the placebo method of Arkhangelsky et al. (2021)"
    elif fit.sample.rules.log_link:
        placebos = "panelcf's parametric bootstrap for counts"
    other = f"are {variance.kind.table_label} standard errors"
    text = _STANDARD_ERRORS.get(str(variance.kind.name), other).format(
        draws=f"{counted(variance.nboots, 'replication')} (seed {fit.options.seed})",
        clusters=f"the {cluster_counts(fit)} clusters of {fit.panel.names.cluster}",
        placebos=placebos,
        donors=counted(fit.variance.n_donors, "never-treated unit"),
    )
    if len(fit.dimensions) > 1:
        text += ", which are combined as in Cameron, Gelbach and Miller (2011)"
    given = "; they take the chosen model as given" * (analysis.cv is not None)
    return f"Standard errors {text}{given}."
