"""Several models side by side, as a journal prints them, whichever package fitted them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelcf._utils.arguments import float_like, int_like, string_like
from panelcf._utils.arrays import Bools, Floats
from panelcf._utils.text import counted, listed
from panelcf.errors import PanelError
from panelcf.tables.formats import format_number, format_pvalue
from panelcf.tables.typeset import Cell, RegressionTable

if TYPE_CHECKING:
    from linearmodels.panel.results import PanelResults

#: The footer rows, in order, under the keys by which maketables asks for them.
DESIGN_ROWS = {
    "unit_effects": "Unit effects",
    "time_effects": "Period effects",
    "further_effects": "Further effects",
    "weighted": "Weighted",
    "r": "Factors",
    "lam": "MC penalty",
    "ridge": "Ridge penalty",
    "N": "Observations",
    "n_units": "Units",
    "n_treated_units": "Treated units",
    "n_periods": "Periods",
    "untreated_mean": "Untreated mean",
}
TEST_ROWS = {
    "placebo_pvalue": "Placebo p-value",
    "placebo_tost_pvalue": "Placebo TOST p-value",
    "pretrend_pvalue": "Pretrend F p-value",
    "pretrend_tost_pvalue": "Pretrend TOST p-value",
    "carryover_pvalue": "Carryover p-value",
    "carryover_tost_pvalue": "Carryover TOST p-value",
}
# The intervals that maketables asks for, and the alpha of each.
_INTERVAL_ALPHAS = {"ci95": 0.05, "ci90": 0.1}
_DEFAULT_STAR_LEVELS = (0.1, 0.05, 0.01)
# The statistics of `Comparison.to_frame`, and their columns in `Column.terms`.
_STATISTICS = {"estimate": "b", "se": "se", "pvalue": "p"}


class MaketablesMixin(ABC):
    """The plug-in attributes of maketables, for anything that can be a column."""

    @abstractmethod
    def _as_column(self) -> Column: ...

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self._as_column().terms.copy()

    @property
    def __maketables_depvar__(self) -> str:
        return self._as_column().outcome

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        column = self._as_column()
        return {"vcov_type": column.errors, "clustervar": column.cluster}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return DESIGN_ROWS | TEST_ROWS

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(self._as_column().facts)

    def __maketables_stat__(self, key: str) -> object:
        return self._as_column().facts.get(key)


@dataclass(frozen=True, eq=False)
class Column(MaketablesMixin):
    """One model's column of a comparison table.

    Attributes
    ----------
    outcome : str
        Empty if it is not known.
    terms : DataFrame
        The columns b, se, t and p, and the ends of the 95% and 90% intervals.
    errors : str or None
        The kind of standard error.
    facts : dict
        The footer rows, keyed as in ``DESIGN_ROWS`` and ``TEST_ROWS``; None if not applicable.
    remarks : tuple of str
        What a reader must know of this model, for the notes.
    draws : int or None
        The number of draws behind the standard errors.
    omitted : int
        How many terms were estimated but are not in ``terms``.
    event_times : dict
        The event time of each term that stands for one.
    """

    outcome: str
    terms: pd.DataFrame = field(repr=False)
    errors: str | None
    cluster: str | None
    facts: dict[str, Any]
    remarks: tuple[str, ...] = ()
    draws: int | None = None
    omitted: int = 0
    event_times: Mapping[str, int] = field(default_factory=dict)

    def _as_column(self) -> Column:
        return self


def regression_column(res: PanelResults) -> Column:
    """Describe a panel regression from linearmodels."""
    from linearmodels.panel import compare

    model = res.model
    facts: dict[str, Any] = {
        "weighted": yes_no(np.ptp(model.weights.values2d) > 0),
        "N": int(res.nobs),
        "n_units": int(res.entity_info["total"]),
        "n_periods": int(res.time_info["total"]),
    }
    if hasattr(model, "entity_effects"):
        facts["unit_effects"] = yes_no(model.entity_effects)
        facts["time_effects"] = yes_no(model.time_effects)
        facts["further_effects"] = yes_no(model.other_effects)
    terms = term_table(
        res.params, res.std_errors, res.pvalues, lambda alpha: res.conf_int(1 - alpha)
    )
    errors = str(compare([res]).cov_estimator.iloc[0])  # a result does not name it by itself
    errors = errors if "-" in errors else errors.lower()  # Driscoll-Kraay keeps its capitals
    return Column(
        outcome=str(model.dependent.vars[0]), terms=terms, errors=errors, cluster=None, facts=facts
    )


def term_table(
    estimate: pd.Series, se: pd.Series, pvalue: pd.Series, interval: Callable[[float], pd.DataFrame]
) -> pd.DataFrame:
    """Return ``Column.terms``; ``interval`` gives the two ends at a level ``alpha``."""
    frame = pd.DataFrame({"b": estimate, "se": se, "t": estimate / se, "p": pvalue})
    for key, alpha in _INTERVAL_ALPHAS.items():
        frame[[f"{key}l", f"{key}u"]] = interval(alpha).to_numpy()
    return frame.rename(index=str).rename_axis("Coefficient")


def untreated_mean(outcome: Floats, untreated: Bools, weight: Floats | None) -> float | None:
    """Return the outcome's weighted mean over the untreated observations, if there are any."""
    weights = (np.ones(outcome.shape) if weight is None else weight)[untreated]
    return float(np.average(outcome[untreated], weights=weights)) if weights.any() else None


def yes_no(condition: object) -> str:
    """Write whether a model has a feature."""
    return "Yes" if condition else "No"


class Comparison:
    """A regression table with one column per model, as returned by `compare`.

    It prints as text in a terminal and as HTML in a notebook. Names are escaped in every format, so
    that they are never read as markup or as spreadsheet formulas.
    """

    def __init__(
        self,
        untested: Mapping[str, Column],
        keep: Iterable[str] | None = None,
        labels: object = None,
        digits: int | None = None,
        stars: object = False,
        with_tests: Callable[[], Mapping[str, Column]] | None = None,
    ) -> None:
        self._stars = _star_levels(stars)
        self._digits = None if digits is None else int_like("digits", digits, 0)
        columns = list(untested.values())
        terms = _kept_terms(columns, keep)
        renamed = _check_labels(columns, terms, labels)
        # The tests can take long, so the columns with them are made once the names are checked.
        columns = columns if with_tests is None else list(with_tests().values())
        rows = [key for key in DESIGN_ROWS | TEST_ROWS if _is_informative(key, columns)]
        shown = [_displayed_column(column, terms, rows, renamed) for column in columns]
        self._columns = dict(zip(untested, shown, strict=True))
        self._terms = list(dict.fromkeys(renamed.get(term, term) for term in terms))

    @property
    def models(self) -> list[Any]:
        """The columns, with all their rows, as a list of models for ``maketables.ETable``."""
        return list(self._columns.values())

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers in the table, unrounded.

        Returns
        -------
        DataFrame
            One column per model, with the index ``(row, statistic)``. A term has the statistics
            ``estimate``, ``se`` and ``pvalue``. Any other numeric row has the statistic ``value``.
        """
        columns, rows = self._columns.values(), {}
        for term in self._terms:
            for statistic, key in _STATISTICS.items():
                rows[term, statistic] = [c.terms[key].get(term, np.nan) for c in columns]
        for key in next(iter(columns)).facts:
            values = [column.facts[key] for column in columns]
            if not any(isinstance(value, str) for value in values):
                rows[(DESIGN_ROWS | TEST_ROWS)[key], "value"] = values
        index = pd.MultiIndex.from_tuples(list(rows), names=["row", "statistic"])
        return pd.DataFrame(np.array([*rows.values()], dtype=float), index, list(self._columns))

    def as_text(self) -> str:
        """Format the table as plain text.

        Returns
        -------
        str
            The table and its notes, aligned for a fixed-width font.
        """
        return self._table().as_text()

    def as_latex(self) -> str:
        """Format the table as LaTeX.

        Returns
        -------
        str
            A ``tabular`` with its notes, to put inside a ``table`` environment. It needs the
            booktabs package.
        """
        return self._table().as_latex()

    def as_html(self) -> str:
        """Format the table as HTML.

        Returns
        -------
        str
            An HTML table with its notes.
        """
        return self._table().as_html()

    def as_markdown(self) -> str:
        """Format the table as Markdown.

        Returns
        -------
        str
            A pipe table with its notes, for GitHub, Pandoc or Quarto.
        """
        return self._table().as_markdown()

    def as_csv(self) -> str:
        """Format the table as CSV, for a spreadsheet.

        Returns
        -------
        str
            The table. Standard errors are plain numbers in rows labelled "std. error", because a
            spreadsheet would read parentheses as a minus sign.
        """
        return self._table(spreadsheet=True).as_csv()

    def _table(self, spreadsheet: bool = False) -> RegressionTable:
        return _build_table(
            self._columns,
            self._terms,
            digits=self._digits,
            stars=self._stars,
            spreadsheet=spreadsheet,
        )

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _star_levels(stars: object) -> tuple[float, ...]:
    """Check the user's ``stars``, and return the significance levels, largest first."""
    if isinstance(stars, bool | np.bool_):
        return _DEFAULT_STAR_LEVELS if stars else ()
    if not isinstance(stars, list | tuple):
        raise PanelError(
            f"stars must be True, False or levels, such as (0.05, 0.01, 0.001); got {stars!r}."
        )
    levels = {float_like("Each level of stars", level, 0, 1) for level in stars}
    return tuple(sorted(levels, reverse=True))


def _kept_terms(columns: Sequence[Column], keep: Iterable[str] | None) -> list[str]:
    """Check the user's ``keep``, and return the terms to show in order."""
    terms = list(dict.fromkeys(term for column in columns for term in column.terms.index))
    if keep is None:
        # Event studies may cover different periods, which take their places in order of time.
        times = {term: time for column in columns for term, time in column.event_times.items()}
        in_order = iter(sorted(times, key=times.__getitem__))
        return [next(in_order) if term in times else term for term in terms]
    requested = list(keep) if np.iterable(keep) and not isinstance(keep, str) else [keep]
    if not requested:
        raise PanelError(f"keep is empty. The terms are {listed(terms, 20)}.")
    return list(dict.fromkeys(string_like("Each name in keep", term, terms) for term in requested))


def _check_labels(columns: Sequence[Column], terms: list[str], labels: object) -> dict[str, str]:
    """Check the user's ``labels``, and return them as a dict of strings."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise PanelError(f'labels must be a dict, such as {{"{terms[0]}": "Reform"}}.')
    renamed = {str(name): str(label) for name, label in labels.items()}
    names = dict.fromkeys([*terms, *(n for c in columns for n in (c.outcome, c.cluster) if n)])
    if renamed and not renamed.keys() & names:
        raise PanelError(f"labels names nothing in this table, which has {listed(names, 20)}.")
    for column in columns:
        shown = column.terms.index.intersection(terms).map(lambda term: renamed.get(term, term))
        if shown.has_duplicates:
            raise PanelError(
                f'labels gives two terms of one model the name "{shown[shown.duplicated()][0]}".'
            )
    return renamed


def _is_informative(key: str, columns: Sequence[Column]) -> bool:
    """Whether to show a footer row: absorbed effects and weights only if some model has them."""
    uninformative = (None, "No") if key in ("further_effects", "weighted") else (None,)
    return any(column.facts.get(key) not in uninformative for column in columns)


def _displayed_column(
    column: Column, terms: list[str], rows: list[str], labels: dict[str, str]
) -> Column:
    """Restrict a column to these terms and footer rows, and apply the user's labels."""
    kept = column.terms.loc[[term for term in terms if term in column.terms.index]]
    return replace(
        column,
        outcome=labels.get(column.outcome, column.outcome),
        terms=kept.rename(index=labels),
        cluster=column.cluster and labels.get(column.cluster, column.cluster),
        facts={key: column.facts.get(key) for key in rows},
        omitted=len(column.terms) - len(kept),
    )


def _build_table(
    columns: Mapping[str, Column],
    terms: Sequence[str],
    digits: int | None,
    stars: Sequence[float],
    spreadsheet: bool,
) -> RegressionTable:
    """Format the estimates, the footer rows on the design and the tests, and the notes."""
    models = list(columns.values())
    estimates = []
    for term in terms:
        pairs = [_estimate_cells(model, term, digits, stars, spreadsheet) for model in models]
        estimates.append([Cell(term), *(estimate for estimate, _ in pairs)])
        if any(model.errors for model in models):
            estimates.append([Cell("std. error" * spreadsheet), *(se for _, se in pairs)])
    design, tests = (
        [
            [
                Cell(label),
                *(_footer_cell(key, model.facts[key], digits, spreadsheet) for model in models),
            ]
            for key, label in rows.items()
            if key in models[0].facts
        ]
        for rows in (DESIGN_ROWS, TEST_ROWS)
    )
    notes = list(_notes(columns, stars, spreadsheet))
    if len({model.outcome for model in models}) > 1:
        design.insert(0, [Cell("Dependent variable"), *(Cell(model.outcome) for model in models)])
    elif models[0].outcome:
        notes.insert(0, f"Dependent variable: {models[0].outcome}.")
    header = [Cell(text) for text in ("", *columns)]
    return RegressionTable(
        header, [rows for rows in (estimates, design, tests) if rows], " ".join(notes)
    )


def _estimate_cells(
    column: Column, term: str, digits: int | None, stars: Sequence[float], spreadsheet: bool
) -> tuple[Cell, Cell]:
    """Return the cells of a term's estimate and standard error."""
    if term not in column.terms.index:
        return Cell(""), Cell("")
    estimate, se, pvalue = (float(column.terms[key][term]) for key in ("b", "se", "p"))

    def write(value: float) -> str:
        return (
            format_number(value, se)
            if digits is None or math.isnan(value)
            else f"{value:z.{digits}f}"
        )

    error = write(se) if spreadsheet else f"({write(se)})"
    n_stars = sum(pvalue < level for level in stars)
    return Cell(write(estimate), True, n_stars), Cell(error if column.errors else "", True)


def _footer_cell(
    key: str, value: str | float | None, digits: int | None, spreadsheet: bool
) -> Cell:
    if value is None or isinstance(value, str):
        return Cell(value or "")
    if isinstance(value, int):
        return Cell(str(value) if spreadsheet else f"{value:,}", True)
    if key in TEST_ROWS:
        return Cell(format_pvalue(value), True)
    if key == "untreated_mean":
        return Cell(format_number(value) if digits is None else f"{value:z.{digits}f}", True)
    # A penalty can be far below one, where a fixed number of decimals would show a zero.
    # A large penalty keeps every digit before the point, so that 430 is not printed as 400.
    size = max(4 if digits is None else digits, len(f"{value:.0f}"))
    return Cell(f"{value:.{size}g}", True)


def _notes(
    columns: Mapping[str, Column], stars: Sequence[float], spreadsheet: bool
) -> Iterator[str]:
    if any(column.errors for column in columns.values()) and not spreadsheet:
        yield "Standard errors in parentheses."
    yield from _group_remarks(
        {name: [_describe_errors(column)] for name, column in columns.items()}
    )
    yield from _group_remarks({name: _remarks(column) for name, column in columns.items()})
    if stars:
        yield ", ".join(f"{'*' * i} p<{level:g}" for i, level in enumerate(stars, start=1)) + "."


def _group_remarks(remarks: Mapping[str, list[str]]) -> Iterator[str]:
    """State each remark once, after the names of all the models that share it."""
    sentences: dict[str, list[str]] = {}
    for remark in dict.fromkeys(
        remark for model_remarks in remarks.values() for remark in model_remarks
    ):
        names = [name for name, model_remarks in remarks.items() if remark in model_remarks]
        subject = "All models" if len(names) == len(remarks) > 1 else ", ".join(names)
        sentences.setdefault(subject, []).append(remark)
    for subject, shared in sentences.items():
        yield f"{subject}: {'; '.join(shared)}."


def _describe_errors(column: Column) -> str:
    draws = f" ({column.draws:,} draws)" if column.draws else ""
    by = f", clustered by {column.cluster}" if column.cluster else ""
    return f"{column.errors or 'no'} standard errors{draws}{by}"


def _remarks(column: Column) -> list[str]:
    omitted = [f"{counted(column.omitted, 'other term')} not shown"] if column.omitted else []
    return [*omitted, *column.remarks]
