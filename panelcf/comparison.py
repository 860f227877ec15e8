"""Several fits together: in one table, one backtest or one plot."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from panelcf import plots
from panelcf._utils.arguments import int_like
from panelcf._utils.text import listed
from panelcf.diagnostics.backtest import Backtest
from panelcf.diagnostics.diagnose import Diagnostics, diagnostics_requested
from panelcf.diff_in_diff.results import DidResults, did_column
from panelcf.effects.columns import effects_column, external_column
from panelcf.effects.effects import Effects, labelled_of
from panelcf.effects.estimates import LabelledEstimates
from panelcf.effects.overlay import overlay_chart
from panelcf.effects.twfe import twfe_column
from panelcf.errors import PanelError
from panelcf.model_selection.block_folds import BACKTEST_FOLDS
from panelcf.plots.chart import MAX_OVERLAID
from panelcf.results.analysis import backtest_fits
from panelcf.results.fect_results import FectResults, analysis_of, diagnosis_of
from panelcf.results.summary import fit_column
from panelcf.tables.external import ExternalEstimates, read_external
from panelcf.tables.model_comparison import Column, Comparison, regression_column

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def compare(
    models: Mapping[str, Any] | Sequence[Any],
    *,
    keep: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
    diagnostics: Diagnostics = False,
) -> Comparison:
    """Make a regression table with one column per model and standard errors in parentheses.

    Parameters
    ----------
    models : dict or list
        The models. Each may be a result of `fect` or `did`; an `Effects`; a result of statsmodels,
        pyfixest or linearmodels, such as `FectResults.twfe`; or a DataFrame indexed by term, with
        the columns ``estimate`` and ``se``. The keys of a dict are the column headings, and a list
        is numbered.
    keep : list of str, optional
        The terms to show, in order. The default is all of them.
    labels : dict, optional
        Labels to print in place of the names of terms, outcomes and cluster columns.
    digits : int, optional
        The number of decimals of the estimates, and of significant digits of the penalties. The
        default is four. An estimate then gets more if it needs them to show three significant
        digits of its standard error. A penalty always keeps the digits before its decimal point.
    stars : bool or list of float, default False
        Whether to mark p-values below 0.1, 0.05 and 0.01 with stars, or a list of other
        significance levels to mark.
    diagnostics : bool or dict, default False
        Whether to run `FectResults.diagnose` on each result of `fect` and add its p-values, or a
        dict of arguments to run it with.

    Returns
    -------
    Comparison
        The table, which can be printed or exported as LaTeX, HTML, Markdown or CSV.

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.load("castle")
    >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
    >>> table = panelcf.compare({"TWFE": res.twfe(), "FEct": res})
    >>> table.to_frame().loc["post"].round(3)
                TWFE   FEct
    statistic
    estimate   0.069  0.067
    se         0.056  0.057
    pvalue     0.220  0.255
    >>> latex = table.as_latex()
    """
    named = _name_models(models, 'compare({"TWFE": res.twfe(), "FEct": res})')
    if diagnostics_requested(diagnostics) and not any(
        isinstance(one, FectResults) for one in named.values()
    ):
        raise PanelError("diagnostics needs a result of fect() among the models.")

    effects = [labelled_of(one).metadata for one in named.values() if isinstance(one, Effects)]
    origin = next((one.origin for one in effects if one.anchor is not None), None)

    def columns(tests: Diagnostics) -> dict[str, Column]:
        return {name: _column(name, model, tests, origin) for name, model in named.items()}

    return Comparison(
        columns(False),
        keep=keep,
        labels=labels,
        digits=digits,
        stars=stars,
        with_tests=(lambda: columns(diagnostics)) if diagnostics_requested(diagnostics) else None,
    )


def backtest(
    models: Mapping[str, FectResults] | Sequence[FectResults],
    *,
    folds: int = BACKTEST_FOLDS,
    seed: int = 0,
) -> Backtest:
    """Compare how well several fits predict untreated outcomes under placebo treatments.

    Untreated observations are held out in the pattern of the real treatment. Each control unit gets
    the treatment path of a treated unit that it resembles, and each treated unit has the untreated
    periods nearest to its treatment held out. Every model is refitted on the same folds, with the
    rank and penalty that it already has, and predicts the held-out outcomes.

    Parameters
    ----------
    models : dict or list
        Results of `fect` on the same panel. They may differ in method, covariates, absorbed fixed
        effects and sample restrictions. The keys of a dict name the rows, and a list is numbered.
    folds : int, default 5
        The number of folds, and so of refits of each model. The units are divided among the folds,
        and each refit holds out the placebo observations of one fold.
    seed : int, default 0
        The seed that assigns placebo treatments to units, and units to folds.

    Returns
    -------
    Backtest
        The bias and the root mean squared error of each model's predictions.

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.load("castle")
    >>> model = panelcf.Fect("l_homicide ~ post", data, ["sid", "year"], se=False)
    >>> scores = panelcf.backtest({"FEct": model.fit("fe"), "SDID": model.fit("sdid")})
    >>> scores.to_frame()["rmse"].round(2).to_dict()
    {'FEct': 0.19, 'SDID': 0.14}
    """
    analyses = {}
    for name, model in _name_models(models, 'backtest({"FEct": fe, "IFEct": ife})').items():
        if not isinstance(model, FectResults):
            raise PanelError(
                f'The model "{name}" is a {type(model).__name__}. backtest() takes results of '
                "fect(), as only they impute untreated outcomes."
            )
        analyses[name] = analysis_of(model)
    return backtest_fits(analyses, int_like("folds", folds, 2), int_like("seed", seed, 0))


def _name_models(models: object, example: str) -> dict[str, object]:
    """Return the models by name, numbering a list. ``example`` is a call to show in an error."""
    if isinstance(models, list | tuple):
        models = {f"({i})": model for i, model in enumerate(models, start=1)}
    if not isinstance(models, Mapping) or not models:
        function = example.partition("(")[0]
        raise PanelError(f"{function}() takes a dict or a list of results, as in {example}.")
    named = {str(name): model for name, model in models.items()}
    if len(named) < len(models):
        raise PanelError(
            f"Two of the headings {listed(models, 20)} are identical when printed. Rename one."
        )
    return named


def _is_instance(model: object, module: str, name: str) -> bool:
    """Test for a class that is slow to import. Whoever holds an instance has imported it."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(model, getattr(loaded, name))


def _is_twfe(model: object) -> bool:
    return _is_instance(model, "panelcf.effects.twfe_results", "TwoWayResults")


def _column(name: str, model: Any, diagnostics: Diagnostics, origin: int | None) -> Column:
    """Describe a model. ``origin`` is that of the table's event studies, if it has any."""
    if isinstance(model, FectResults):
        return fit_column(analysis_of(model), diagnosis_of(model, diagnostics))
    if isinstance(model, DidResults):
        return did_column(model)
    if isinstance(model, Effects):
        return effects_column(labelled_of(model), origin)
    if _is_twfe(model):
        return twfe_column(model)
    if _is_instance(model, "linearmodels.panel.results", "PanelResults"):
        return regression_column(model)
    return external_column(name, read_external(name, model), origin)


def overlay(
    fits: Mapping[Any, Any],
    ax: Axes | None = None,
    *,
    periods: tuple[int | None, int | None] | None = None,
    simultaneous: bool = False,
    origin: int = 1,
) -> Axes:
    """Plot several event studies on the same axes.

    Parameters
    ----------
    fits : dict
        Up to ten event studies, keyed by their legend labels. Each may be a result of `fect` or
        `did`, or of its ``dynamic``; an event-study regression of pyfixest, statsmodels or
        linearmodels; or a DataFrame indexed by event time, with the columns ``estimate`` and
        ``se``. A single estimate, such as `FectResults.twfe` or ``res.effects()``, is drawn as a
        horizontal line with its interval across the treated periods.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. The default is a new figure.
    periods : (int, int), optional
        The first and the last event time to show, as in `FectResults.plot`.
    simultaneous : bool, default False
        Whether to add a simultaneous (sup-t) band to each event study, over the periods shown. It
        is available only for panelcf's own event studies.
    origin : {1, 0}, default 1
        The event time of the first treated period, on the axis and in ``periods``.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes of the plot.

    Notes
    -----
    Each event study is renumbered so that its first treated period is ``origin``. The numbering of
    another package's result is inferred from its reference period, whose coefficient is omitted or
    zero. If the reference is -1, the first treated period is 0. If it is 0, the first treated
    period is 1. With no such reference, a regression is assumed to start at 0, with a warning, and
    a DataFrame at ``origin``. A DataFrame can state its numbering, as in
    ``frame.attrs["origin"] = 0``. Those from ``to_frame()`` already record theirs.

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.load("castle")
    >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
    >>> cs = panelcf.did("l_homicide ~ post", data, ["sid", "year"], estimator="cs")
    >>> ax = panelcf.overlay({"FEct": res, "CS": cs}, periods=(-5, 3), origin=0)
    """
    if not isinstance(fits, Mapping) or not 0 < len(fits) <= MAX_OVERLAID:
        raise PanelError(
            f'overlay takes a dict of 1 to {MAX_OVERLAID} named fits, such as {{"FEct": fe, '
            '"IFEct": ife}.'
        )
    estimates = {name: _overlaid(name, fit) for name, fit in fits.items()}
    # Whoever passes an event study has chosen its periods.
    trim = not any(isinstance(fit, Effects) and len(fit) > 1 for fit in fits.values())
    return plots.axes.show(overlay_chart(estimates, periods, simultaneous, origin, trim), ax)


def _overlaid(name: object, fit: Any) -> LabelledEstimates | ExternalEstimates:
    if isinstance(fit, FectResults | DidResults):
        return labelled_of(fit.dynamic())
    if isinstance(fit, Effects):
        return labelled_of(fit)
    external = read_external(name, fit)
    return replace(external, treatment=fit.params.index[0]) if _is_twfe(fit) else external
