"""A look at the panel before any model is fitted."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from panelcf import plots
from panelcf._utils.arguments import bool_like
from panelcf.formula.build import DataOptions, Index, build
from panelcf.formula.evaluation import capture_caller_variables
from panelcf.results.panel_charts import view_chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def panelview(
    formula: str,
    data: Any,
    index: Index = None,
    kind: str = "treatment",
    ax: Axes | None = None,
    *,
    units: Any = None,
    periods: tuple[Any, Any] | None = None,
    cross_sections: bool = False,
) -> Axes:
    """Plot the treatment status or the outcomes of a panel, before fitting a model.

    Parameters
    ----------
    formula : str
        The outcome, treatment and covariates, as in `fect`. A row that lacks any variable of the
        formula counts as missing.
    data : DataFrame or path
        The panel, as in `fect`.
    index : [unit, time], optional
        The unit and time columns, as in `fect`.
    kind : {"treatment", "outcome"}, default "treatment"
        The treatment status of each unit in each period, or each unit's outcome over time.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. The default is a new figure.
    units : label or list of labels, optional
        The units to show, in this order. The default is all units, in order of first treatment.
    periods : (label, label), optional
        The first and the last period to show. None leaves an end open.
    cross_sections : bool, default False
        Whether the data are repeated cross-sections, as in `fect`. The outcome is then the mean of
        a unit's rows in each period.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes of the plot.

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.load("castle")
    >>> ax = panelcf.panelview("l_homicide ~ post", data, ["sid", "year"])
    """
    columns = DataOptions(index, cross_sections=bool_like("cross_sections", cross_sections))
    panel = build(formula, data, columns, capture_caller_variables(formula)).panel
    return plots.axes.show(view_chart(panel, kind, units, periods), ax)


def panelview_data(
    formula: str,
    data: Any,
    index: Index = None,
    kind: str = "treatment",
    *,
    units: Any = None,
    periods: tuple[Any, Any] | None = None,
    cross_sections: bool = False,
) -> pd.DataFrame:
    """Return the values that `panelview` draws, without drawing them.

    Parameters
    ----------
    formula : str
        The outcome, treatment and covariates, as in `fect`. A row that lacks any variable of the
        formula counts as missing.
    data : DataFrame or path
        The panel, as in `fect`.
    index : [unit, time], optional
        The unit and time columns, as in `fect`.
    kind : {"treatment", "outcome"}, default "treatment"
        The treatment status of each unit in each period, or each unit's outcome over time.
    units : label or list of labels, optional
        The units to show, in this order. The default is all units, in order of first treatment.
    periods : (label, label), optional
        The first and the last period to show. None leaves an end open.
    cross_sections : bool, default False
        Whether the data are repeated cross-sections, as in `fect`. The outcome is then the mean of
        a unit's rows in each period.

    Returns
    -------
    DataFrame
        For ``"treatment"``, one row per unit and one column per period, holding ``"treated"``,
        ``"untreated"`` or ``"missing"``. For ``"outcome"``, one row per complete observation, with
        ``outcome``, ``treated``, ``ever_treated`` and ``group_mean``, which is that period's mean
        among the ever-treated or the never-treated units.

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.load("castle")
    >>> status = panelcf.panelview_data("l_homicide ~ post", data, ["sid", "year"])
    >>> status.loc[[10, 1], 2005:2007]
    year       2005       2006     2007
    sid
    10    untreated    treated  treated
    1     untreated  untreated  treated
    """
    columns = DataOptions(index, cross_sections=bool_like("cross_sections", cross_sections))
    panel = build(formula, data, columns, capture_caller_variables(formula)).panel
    return view_chart(panel, kind, units, periods).frame
