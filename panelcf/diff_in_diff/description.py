"""A difference-in-differences estimate in words: a paragraph for the methods section of a paper."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from panelcf._utils.text import counted
from panelcf.diff_in_diff.estimates import DidEstimates
from panelcf.effects.sentences import (
    estimate_sentence,
    in_a_series,
    inference_sentences,
    paragraph,
    sample_sentences,
)
from panelcf.formula.build import ModelData

_ESTIMATORS = {
    "cs": "the difference-in-differences estimator of Callaway and Sant'Anna (2021)",
    "sa": "the interaction-weighted estimator of Sun and Abraham (2021)",
    "stacked": "stacked difference-in-differences (Wing, Freedman and Hollingsworth 2024)",
    "dcdh": "the estimator of de Chaisemartin and D'Haultfoeuille (2024)",
    "twfe": "a two-way fixed effects regression",
}
# The keys are the summary's words for the comparison units.
_CONTROLS = {
    "never treated": "never-treated units",
    "not yet treated": "units that are not yet treated",
    "not yet switched": "units whose treatment has not yet changed",
    "untreated in window": "units that stay untreated throughout the window",
    "last cohort": "the last cohort to be treated",
    "all other units": "all other units, including those already treated",
}


def describe(source: ModelData, found: DidEstimates, dropped: pd.DataFrame) -> str:
    """State the sample, the estimator, the variance and the estimate."""
    panel, used = found.design.panel, found.fit.used
    clusters = len(np.unique(found.design.clustering.codes[used.any(axis=1)]))
    standard_errors = (
        f"Standard errors are analytic, with the {clusters:,} clusters of {panel.names.cluster}"
        + ", and take the cohorts' shares as fixed" * (found.estimator == "sa")
        + "."
    )
    return paragraph(
        [
            f"We estimate the effect of {panel.names.treatment} on {panel.names.outcome} by "
            f"{_ESTIMATORS[found.estimator]}.",
            *sample_sentences(panel, used, dropped),
            *_specification(source, found),
            *inference_sentences(found.params, standard_errors),
            estimate_sentence(found.params, "effect"),
        ]
    )


def _specification(source: ModelData, found: DidEstimates) -> Iterator[str]:
    settings, names = found.fit.settings, found.design.panel.names
    yield f"Treated units are compared with {_CONTROLS[settings['Controls']]}."
    if lead := found.design.anticipation:
        yield f"The comparisons allow for {counted(lead, 'period')} of anticipation."
    if names.covariates:
        how = "by regression"
        if found.estimator == "cs":
            how = "by the doubly robust estimator of Sant'Anna and Zhao (2020)"
        yield f"We adjust for {in_a_series(names.covariates)} {how}."
    if source.effects_text:
        yield f"The regression also absorbs the effects {source.effects_text}."
    if (weights := source.columns.agg_weights) is not None:
        yield f"Observations are weighted by {weights}."
    if found.fit.static is not None:
        yield "The estimate is the coefficient on the treatment."
    elif "Stack weights" in settings:
        weighting = "with" if found.options.corrective_weights else "without"
        yield (
            f"The window runs from event time {settings['Window']}, where 1 is the first treated "
            f"period, and the estimate averages its treated periods, {weighting} the authors' "
            "corrective weights."
        )
    else:
        name = "average total effect" if found.estimator == "dcdh" else "average effect"
        numbering = ", where 1 is the first treated period" * (found.options.window is not None)
        yield f"The estimate is the {name} over {found.fit.target}{numbering}."
