"""The sentences of a methods paragraph that every kind of estimate shares."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from panelcf._utils.arrays import Bools
from panelcf._utils.text import counted, level, plain
from panelcf._version import __version__
from panelcf.data.panel import Panel
from panelcf.effects.estimates import LabelledEstimates
from panelcf.tables.formats import format_df, format_number

_DRAWN_INTERVALS = {
    "percentile": "percentile",
    "basic": "basic bootstrap",
    "bc": "bias-corrected percentile",
    "bca": "bias-corrected and accelerated",
}


def in_a_series(items: Iterable[object]) -> str:
    """Return "a", "a and b" or "a, b and c"."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def sample_sentences(panel: Panel, used: Bools, dropped: pd.DataFrame) -> Iterator[str]:
    """Count the ``used`` cells, the treated among them, and the rows dropped for each reason."""
    names, treated = panel.names, used & panel.treated
    periods = panel.periods[np.flatnonzero(used.any(axis=0))]
    kind = "sample" if panel.respondents is None else "sample, of repeated cross-sections,"
    yield (
        f"The {kind} has {counted(panel.count(used), 'observation')} of "
        f"{counted(used.any(axis=1).sum(), 'unit')} ({names.unit}) in "
        f"{counted(len(periods), 'period')} ({names.time} {plain(periods[0])} to "
        f"{plain(periods[-1])}), with {counted(panel.count(treated), 'treated observation')} of "
        f"{counted(treated.any(axis=1).sum(), 'unit')}."
    )
    if len(dropped):
        reasons = dropped["reason"].value_counts().sort_index()
        listed = "; ".join(f"{reason}: {count:,}" for reason, count in reasons.items())
        yield f"It leaves out {counted(len(dropped), 'row')} of the data ({listed})."


def interval_sentence(params: LabelledEstimates) -> str:
    """Say how the first estimate's confidence interval is formed."""
    variance, df = params.options.variance, float(params.estimates.distribution.df[0])
    if variance.ci_method in _DRAWN_INTERVALS:
        return (
            f"Confidence intervals are {_DRAWN_INTERVALS[variance.ci_method]} intervals of those "
            "replications (Efron and Tibshirani 1993)."
        )
    if not np.isfinite(df):
        return "Confidence intervals use the normal distribution."
    source = "panelcf's approximation, in the manner of Satterthwaite (1946),"
    if not variance.kind.from_clusters:
        source = "panelcf's rule, from the number of donors and the tails of their errors,"
    return (
        f"Confidence intervals use the t distribution, for which {source} gives "
        f"{format_df(df)} degrees of freedom."
    )


def estimate_sentence(params: LabelledEstimates, name: str = "ATT", percent: bool = False) -> str:
    """Give the first estimate, with its standard error and interval if it has them."""
    estimate, se, _, low, high, _ = params.frame().iloc[0]

    def number(value: float) -> str:
        return f"{value:.1%}" if percent else format_number(value, se)

    details = [f"standard error {number(se)}"] * (not math.isnan(se))
    if not math.isnan(low):
        confidence = level(params.options.variance.alpha)
        details.append(f"{confidence} confidence interval {number(low)} to {number(high)}")
    uncertainty = f" ({'; '.join(details)})" if details else ""
    return f"The estimated {name} is {number(estimate)}{uncertainty}."


def inference_sentences(params: LabelledEstimates, standard_errors: str) -> Iterator[str]:
    """Yield the sentence on ``standard_errors`` and the one on intervals, or why there are none."""
    if not params.options.variance.enabled:
        yield "No standard errors were computed."
    elif math.isnan(params.estimates.distribution.se[0]):
        yield "The data do not allow a standard error for the ATT."
    else:
        yield standard_errors
        yield interval_sentence(params)


def paragraph(sentences: Iterable[str]) -> str:
    """Join the sentences, and name the software."""
    return " ".join([*sentences, f"All computations use panelcf {__version__}."])
