"""The outcome, treatment, covariates and weights as numbers, one per input row."""

import math
import re
import warnings
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term

from panelcf._text import counted, listed
from panelcf._types import Floats
from panelcf.errors import PanelError
from panelcf.panel import limits
from panelcf.panel.code import read
from panelcf.panel.formula import Parts, is_column, name, python_for, reused, split
from panelcf.panel.scope import Scope
from panelcf.reading import as_treatment

# Plain numbers, accounting negatives, and decimals with a currency or a unit.
_NUMBER_LIKE = r"[-+$(]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?\s*[-%)]?|\W{0,3}\d[\d,]*\.\d+\D{0,8}"


def numbers(scope: Scope, values: pd.Series, what: str) -> Floats:
    """Return finite numbers or NaN, refusing anything else."""
    if values.dtype.kind not in "iufb":
        boxed = values.astype(object)
        parsed = pd.to_numeric(boxed, errors="coerce")
        bad = (parsed.isna() & boxed.notna()).to_numpy()
        if bad.any() or values.dtype.kind != "O":
            found = listed(boxed[bad].unique()) if bad.any() else f"values of type {values.dtype}"
            where = f" in {scope.table.rows(bad)}" if bad.any() else ""
            raise PanelError(
                f"{what} must be numeric, but holds {found}{where}. "
                "Convert it to numbers, with NaN for missing."
            )
        values = boxed.astype(float)
    array = values.to_numpy(dtype=float)
    if (infinite := np.isinf(array)).any():
        raise PanelError(
            f"{what} is infinite in {scope.table.rows(infinite)}, as log(0) or a division by zero "
            "would make it. Leaving such rows out can bias the estimate, so that is your choice: "
            "drop them, or use another transform."
        )
    return array


def outcome(scope: Scope, term: Term) -> Floats:
    """Return the outcome."""
    return numbers(scope, scope.evaluate(term.factors[0]), f'The outcome "{name(term)}"')


def treatment(scope: Scope, term: Term, time: Hashable) -> Floats:
    """Return the treatment as 0, 1 or NaN."""
    index, periods = scope.table.frame.index, scope.table.column(time)
    status, earlier = np.ones(len(index)), set(scope.dated)
    never = np.zeros(len(index), dtype=bool)
    for factor in term.factors:
        values = scope.evaluate(factor).set_axis(index)
        status *= (part := as_treatment(values, factor.expr, periods.set_axis(index)))
        never |= part == 0
    status[never] = 0
    for text in scope.dated.keys() - earlier:
        if (unending := scope.dated[text].unending & (status == 1)).any():
            raise PanelError(
                f'The treatment "{name(term)}" lasts until a date that is missing in '
                f"{scope.table.rows(unending)}. Fill it in: with a period after the last where "
                "treatment never ends, or before the first where it never starts."
            )
    return status


def about_dates(scope: Scope) -> list[str]:
    """Say where a missing date was read as never."""
    return [
        f'In "{text}", a date that is missing throughout a unit is read as never, for '
        f"{counted(len(np.unique(scope.unit[compared.undated])), 'unit')}."
        for text, compared in scope.dated.items()
    ]


def weights(scope: Scope, column: Hashable | None) -> Floats | None:
    """Return non-negative weights, or None if there are none."""
    if column is None:
        return None
    values = numbers(scope, scope.column(column), f'The weight "{column}"')  # type: ignore[arg-type]
    if (negative := values < 0).any():
        raise PanelError(
            f'The weight "{column}" is negative in {scope.table.rows(negative)}. '
            "Weights must be zero or more."
        )
    return values


def check_roles(scope: Scope, parts: Parts, index: Sequence[Hashable]) -> tuple[str, ...]:
    """Refuse covariates that repeat the treatment or the outcome; list those built from it."""

    def sources(term: Term) -> set[Hashable]:
        names = [name for factor in term.factors for name in read(factor).names]
        return {scope.table.label(name) for name in names if name in scope.table}

    source = sources(parts.treatment)
    lone = len(source) == 1 and not source & set(index)
    direct = lone and not read(parts.treatment.factors[0]).compares
    controls = [*parts.covariates, *(term for effect in parts.effects for term in effect.slopes)]
    for term in controls:
        repeats = set(parts.treatment.factors) <= set(term.factors)
        if repeats or (direct and source <= sources(term)):
            raise reused(name(parts.treatment), name(term))
    for term in (parts.treatment, *controls):
        if parts.outcome.factors[0] in term.factors:
            raise PanelError(f'The outcome "{name(parts.outcome)}" is also on the right side.')
    outcome = sources(parts.outcome)
    return tuple(name(term) for term in controls if outcome and outcome <= sources(term))


def design(scope: Scope, terms: Sequence[Term], cells: int) -> dict[str, Floats]:
    """Return the columns of these terms by name, coded as if beside an intercept."""
    written = dict.fromkeys(factor for term in terms for factor in term.factors)
    prepared = {factor: scope.prepare(factor) for factor in written}
    terms = [Term([prepared[factor] for factor in term.factors]) for term in terms]
    factors = list(prepared.values())
    inputs = scope.inputs(factors)
    simple = all(len(term.factors) == 1 for term in terms)
    if simple and all(is_column(f) and inputs[f.expr].dtype.kind in "iuf" for f in factors):
        if factors:
            limits.check_covariates(len(factors), factors[0].expr, cells)
        columns = {factor.expr: inputs[factor.expr] for factor in factors}
    else:
        levels = {factor: _levels(scope, factor, inputs) for factor in factors}
        widths = {
            scope.as_written(name(term)): math.prod(levels[f] for f in term.factors)
            for term in terms
        }
        limits.check_covariates(sum(widths.values()), max(widths, key=widths.__getitem__), cells)
        columns = _materialise(scope, terms, inputs)
    return {key: numbers(scope, one, f'The covariate "{key}"') for key, one in columns.items()}


def _materialise(scope: Scope, terms: Sequence[Term], inputs: pd.DataFrame) -> dict[str, pd.Series]:
    formula = Formula([Term([Factor("1", eval_method="literal")]), *terms], _ordering="none")
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # A value outside C(..., levels=) would be coded as the reference level.
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = formula.get_model_matrix(inputs, context=scope.context, output="pandas")
    except Exception as error:
        if isinstance(error.__cause__, PanelError):
            raise error.__cause__ from None
        reason = scope.as_written(f"{error}{python_for(error)}")
        raise PanelError(f"Cannot build the covariates. {reason}") from error
    frame = matrix.__wrapped__.iloc[:, 1:].reindex(pd.RangeIndex(len(scope.unit)))
    if frame.columns.empty:
        names = scope.as_written(listed(map(name, terms)))
        raise PanelError(f"The covariates {names} have a single level. Remove them.")
    return {scope.as_written(str(key)): values.astype(float) for key, values in frame.items()}


def _levels(scope: Scope, factor: Factor, inputs: pd.DataFrame) -> int:
    """Return how many columns a factor can expand to, without building them."""
    if coded := re.fullmatch(r"C\((.*)\)", factor.expr, re.DOTALL):
        inner = Factor(split(coded[1], ",")[0], eval_method="python")
        return int(scope.evaluate(inner).nunique())
    if not is_column(factor) or inputs[factor.expr].dtype.kind in "iufb":
        return 1
    values = inputs[factor.expr]
    if values.dtype.kind != "O":
        raise PanelError(
            f'The covariate "{factor.expr}" holds values of type {values.dtype}. '
            f'Convert it to numbers, or write "C({factor.expr})" for one dummy each.'
        )
    distinct = pd.Series(values.dropna().unique(), dtype=object)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        text = distinct.astype(str)
        numeric = text.str.strip().str.fullmatch(_NUMBER_LIKE)
        if numeric.mean() > 0.5:
            odd = f", among them {listed(text[~numeric])}" if not numeric.all() else ""
            raise PanelError(
                f'The covariate "{factor.expr}" holds numbers stored as text, such as '
                f"{listed(text[numeric])}{odd}. Convert it to numbers, or write "
                f'"C({factor.expr})" if they are categories.'
            )
    return len(distinct)
