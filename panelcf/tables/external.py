"""Other packages' results, and DataFrames of estimates, in one form. No package is imported."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelcf._utils.text import listed, quoted
from panelcf.errors import PanelError

# What panelcf, pyfixest, statsmodels, linearmodels and R's broom call each column, in lower case.
_COLUMN_NAMES = {
    "estimate": ("estimate", "coef", "coef.", "coefficient", "parameter", "effect", "att"),
    "se": ("se", "std. error", "std err", "std.err.", "std. err.", "std_error", "std.error", "bse"),
    "pvalue": ("pvalue", "pr(>|t|)", "p>|t|", "p>|z|", "p-value", "p_value", "p.value"),
    "ci_low": ("ci_low", "conf.low", "2.5%", "[0.025"),
    "ci_high": ("ci_high", "conf.high", "97.5%", "0.975]"),
}
_AT_95_PERCENT = ("2.5%", "[0.025")
# A column by one of these names labels the rows, unless the index has a name.
_LABEL_NAMES = ("event_time", "onset", "rel", "rel_time", "relative_period", "period", "term")
_STATSMODELS_ERRORS = {"nonrobust": "unadjusted", "cluster": "clustered"}


@dataclass(frozen=True, eq=False)
class ExternalEstimates:
    """Estimates that panelcf did not make.

    Attributes
    ----------
    frame : DataFrame
        The columns ``estimate``, ``se`` and ``pvalue``, by term.
    interval : callable
        Gives the two ends at a level ``alpha``.
    errors : str
        The kind of standard error.
    outcome : str
        Empty if it is not known.
    facts, remarks
        As in `Column`.
    attrs : dict or None
        A DataFrame's own; None for a fitted result.
    treatment : optional
        The treatment's term, if it is known.
    aggregate : callable, optional
        Averages an event study over its cohorts, as pyfixest's saturated one can.
    """

    frame: pd.DataFrame
    interval: Callable[[float], pd.DataFrame]
    errors: str
    outcome: str = ""
    facts: dict[str, Any] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    attrs: Mapping[Any, Any] | None = None
    treatment: object = None
    aggregate: Callable[[], pd.DataFrame] | None = None


def read_external(name: object, model: Any) -> ExternalEstimates:
    """Recognise a result by its public members. ``name`` is what the user calls it."""
    if isinstance(model, pd.DataFrame):
        return _read_frame(name, model)
    if callable(getattr(model, "tidy", None)):
        return _read_pyfixest(name, model)
    if all(hasattr(model, member) for member in ("params", "pvalues", "conf_int", "model")):
        if hasattr(model, "std_errors"):
            return _read_linearmodels(model)
        if hasattr(model, "bse") and np.ndim(model.params) == 1:
            return _read_statsmodels(model)
    raise PanelError(
        f"The model {quoted(name)} is a {type(model).__name__}. Pass a fitted result of fect(), "
        "did(), statsmodels, pyfixest or linearmodels; Effects; or a DataFrame with the columns "
        '"estimate" and "se".'
    )


def _frame(estimate: Any, se: Any, pvalue: Any, terms: Any) -> pd.DataFrame:
    columns = np.array([estimate, se, pvalue], dtype=float).T
    return pd.DataFrame(columns, terms, ["estimate", "se", "pvalue"])


def _read_statsmodels(res: Any) -> ExternalEstimates:
    terms = res.params.index if isinstance(res.params, pd.Series) else res.model.data.param_names
    kind = getattr(res, "cov_type", "statsmodels'")
    return ExternalEstimates(
        _frame(res.params, res.bse, res.pvalues, terms),
        lambda alpha: pd.DataFrame(np.asarray(res.conf_int(alpha=alpha)), terms),
        errors=_STATSMODELS_ERRORS.get(kind, kind),
        outcome=str(res.model.endog_names),
        facts={"N": int(res.nobs)} if hasattr(res, "nobs") else {},
    )


def _read_linearmodels(res: Any) -> ExternalEstimates:
    dependent = res.model.dependent
    return ExternalEstimates(
        _frame(res.params, res.std_errors, res.pvalues, res.params.index),
        lambda alpha: res.conf_int(1 - alpha),
        errors=str(getattr(res, "cov_type", "linearmodels'")),
        outcome=str((dependent.vars if hasattr(dependent, "vars") else dependent.cols)[0]),
        facts={"N": int(res.nobs)},
    )


def _read_pyfixest(name: object, res: Any) -> ExternalEstimates:
    tidy = res.tidy()
    if tidy.index.nlevels > 1:
        raise PanelError(
            f"{quoted(name)} holds several models. Pass each by itself, from its to_list()."
        )
    found = replace(_read_frame(name, tidy), errors="pyfixest's", attrs=None)
    if not hasattr(res, "confint"):  # its local projections have only the table
        return found
    facts, formula = {}, getattr(res, "FixestFormula", None)
    if absorbed := getattr(formula, "fixed_effects", None):
        found = replace(found, remarks=(f"absorbs {absorbed}",))
    with suppress(AttributeError):  # a lean result has no residuals
        facts["N"] = len(res.resid())
    return replace(
        found,
        interval=lambda alpha: res.confint(alpha=alpha).loc[tidy.index],
        outcome=getattr(formula, "second_stage", "").partition("~")[0].strip(),
        facts=facts,
        aggregate=getattr(res, "aggregate", None),
    )


def _read_frame(name: object, given: pd.DataFrame) -> ExternalEstimates:
    if given.index.names == [None] and (label := _find_column(given, _LABEL_NAMES)) is not None:
        given = given.set_index(label)
    headers = {key: _find_column(given, names) for key, names in _COLUMN_NAMES.items()}
    if headers["estimate"] is None or headers["se"] is None or given.empty:
        raise PanelError(
            f'The DataFrame {quoted(name)} needs the columns "estimate" and "se", and a row for '
            f"each term or event time. It has the columns {listed(given.columns, 12)}."
        )
    if given.index.has_duplicates or given.columns.has_duplicates:
        repeated = [label for axis in given.axes for label in axis[axis.duplicated()]]
        raise PanelError(
            f"The DataFrame {quoted(name)} repeats the label {quoted(repeated[0])}. Pass one "
            "model at a time, with a row for each term or event time."
        )
    values = {key: _numbers(name, given[one]) for key, one in headers.items() if one is not None}
    estimate, se = values["estimate"], values["se"]
    if (se < 0).any():
        raise PanelError(
            f"The DataFrame {quoted(name)} has a negative standard error, in row "
            f"{listed(se.index[se < 0])}. Check that its columns are named correctly."
        )
    normal_pvalue = 2 * special.ndtr(-(estimate / se.where(se > 0)).abs())

    def interval(alpha: float) -> pd.DataFrame:
        at_other_level = headers["ci_low"] in _AT_95_PERCENT and alpha != 0.05
        if {"ci_low", "ci_high"} <= values.keys() and not at_other_level:
            return pd.DataFrame({0: values["ci_low"], 1: values["ci_high"]})
        return normal_interval(estimate, se, alpha)

    return ExternalEstimates(
        _frame(estimate, se, values.get("pvalue", normal_pvalue), given.index),
        interval,
        errors="supplied",
        remarks=("p-values from the normal distribution",) * ("pvalue" not in values),
        attrs=given.attrs,
    )


def normal_interval(estimate: pd.Series, se: pd.Series, alpha: float) -> pd.DataFrame:
    """Return the two ends of each estimate's interval under the normal distribution."""
    half = special.ndtri(1 - alpha / 2) * se
    return pd.DataFrame({0: estimate - half, 1: estimate + half})


def _find_column(frame: pd.DataFrame, names: Sequence[str]) -> Any:
    """Return the header that has the earliest of these names, in any case, or None."""
    headers = {str(header).strip().lower(): header for header in frame.columns}
    return next((headers[name] for name in names if name in headers), None)


def _numbers(name: object, column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    if (invalid := (numbers.isna() & column.notna()) | np.isinf(numbers)).any():
        raise PanelError(
            f"The column {quoted(column.name)} of {quoted(name)} must hold finite numbers, but "
            f"has {listed(column[invalid])}."
        )
    return numbers
