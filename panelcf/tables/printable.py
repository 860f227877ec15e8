"""Base classes of results: each supplies a summary table or a chart, which is rendered here."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any, ClassVar

from panelcf import plots
from panelcf.plots.chart import Chart, build_chart
from panelcf.tables.summary_table import SummaryTable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


def render(table: SummaryTable) -> Summary:
    """Return the summary table as a statsmodels ``Summary``."""
    from panelcf.tables.summary import TableSummary

    return TableSummary(table)


@dataclass(frozen=True)
class BriefSummary:
    """A heading, a table of text and a verdict, for a result whose repr is not its summary."""

    heading: str
    table: pd.DataFrame
    verdict: str

    def as_text(self) -> str:
        return "\n".join([self.heading, self.table.to_string(index=False), self.verdict])

    def as_html(self) -> str:
        # The classes stop MathJax from reading dollar signs in names.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(self.heading)}</p>'
            f"{self.table.to_html(index=False, border=0)}<p>{escape(self.verdict)}</p></div>"
        )


class Printable(ABC):
    """A result that prints as its summary, in a terminal and in a notebook."""

    @abstractmethod
    def _summary_table(self) -> SummaryTable: ...

    def summary(self) -> Summary:
        """Summarise the result in a table.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            The table and its notes. Print it, or export it with ``as_text``, ``as_latex``,
            ``as_html`` or ``as_csv``.
        """
        return render(self._summary_table())

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


class Plottable(Printable):
    """A result that also has one figure, whose options are the keywords of ``_chart``."""

    _PLOT: ClassVar[str]

    @abstractmethod
    def _chart(self) -> Chart: ...

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Plot the result.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The Axes to draw on. The default is a new figure.
        **options
            The options of this result's plot, if it has any. An unknown option raises an error that
            lists the valid ones.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes of the plot.
        """
        return plots.axes.show(build_chart(self._PLOT, self._chart, options), ax)
