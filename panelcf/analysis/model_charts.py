"""Charts of the model itself: its factors, its loadings and how it was chosen."""

from functools import partial
from typing import Any

import pandas as pd

from panelcf.analysis.record import Analysis
from panelcf.errors import PanelError
from panelcf.fitting.components import decompose
from panelcf.output import plots
from panelcf.output.chart import MOST_SERIES, Chart
from panelcf.output.selection import Span, pick, pick_periods
from panelcf.solvers.methods import METHODS

_SCORES = {"mspe": "Mean squared prediction error", "gmspe": "Geometric mean squared error"}


def _columns(frame: pd.DataFrame, chosen: Any, usual: int, most: int) -> pd.DataFrame:
    """Return the chosen factors' columns, or the first few."""
    if frame.columns.empty:
        raise PanelError(
            'This fit has no factors, and so no loadings. Fit with method="ife" and r of 1 or more.'
        )
    if chosen is None:
        return frame.iloc[:, :usual]
    columns = pick("factors", frame.columns, chosen)
    if len(columns) > most:
        raise PanelError(f"This plot has room for {most} factors, not {len(columns)}.")
    return frame.iloc[:, columns]


def factor_paths(res: Analysis, *, factors: Any = None, periods: Span = None) -> Chart:
    """Chart the factors over time."""
    frame, rank = (
        _columns(decompose(res.fit).factors, factors, 4, MOST_SERIES),
        res.fit.solution.rank,
    )
    shown = f"{frame.shape[1]} of {rank}" * (frame.shape[1] < rank)
    frame = frame.iloc[pick_periods(frame.index, periods)]
    return Chart(frame, plots.latent.factors, res.fit.panel.names.time, "Factor", shown)


def loadings(res: Analysis, *, factors: Any = None) -> Chart:
    """Chart the units' loadings, to show whether the treated lie among the others."""
    frame = _columns(decompose(res.fit).loadings, factors, 2, 2)
    x, y, *_ = [*(f"Loading on factor {k}" for k in frame.columns), ""]
    return Chart(frame.assign(treated=res.fit.panel.adoption >= 0), plots.latent.loadings, x, y)


def cv(res: Analysis) -> Chart:
    """Chart each candidate's prediction error, from the simplest to the most complex."""
    frame, scheme = res.cv_table, res.cv
    if frame is None or scheme is None:
        raise PanelError(
            'This fit was not cross-validated. Fit with method="ife" or "mc", and leave r or lam '
            "open."
        )
    settings = dict.fromkeys(
        "Number of factors" if k else "Penalty (lam)" for k in frame["lam"].isna()
    )
    series = frame["method"].map(lambda method: METHODS[method].title)
    # A rank's later rows are those under a tuned penalty.
    tuned = frame["lam"].isna() & frame.duplicated(["method", "r"])
    series = series.where(~tuned, frame["ridge"].map("Ridge {:.2g}".format))
    draw = partial(plots.latent.candidates, series=series)
    x, y = ", then ".join(settings).capitalize(), _SCORES[scheme.criterion]
    return Chart(frame.copy(), draw, x, y, "± SE of gap to best")
