"""Whether a synthetic control rests on any one donor (Abadie, Diamond and Hainmueller, 2015)."""

from functools import partial

import numpy as np
import pandas as pd

from panelcf import plots
from panelcf._utils.parallel import parallel_map
from panelcf._utils.text import counted, listed, words
from panelcf.data.panel import Panel
from panelcf.diagnostics.base import DiagnosticTest
from panelcf.diagnostics.gaps import GapModel, Gaps
from panelcf.effects.implied_weights import cohort_weights, require_donors
from panelcf.errors import ConvergenceWarning, InferenceWarning, Note, PanelError, announce
from panelcf.fitting.fit import Fit
from panelcf.plots.chart import Chart
from panelcf.sample.estimands import att_shares
from panelcf.tables.formats import format_number
from panelcf.tables.summary_table import Block, SummaryTable

_ROWS_SHOWN = 20


class LeaveOneOut(DiagnosticTest):
    """The result of `FectResults.leave_one_out`.

    The model is refitted without each donor that has a non-zero weight, one at a time.

    Attributes
    ----------
    att : float
        The estimate with the whole donor pool.
    notes : tuple of str
        The notes printed below the summary table.

    References
    ----------
    Abadie, A., Diamond, A. and Hainmueller, J. (2015). Comparative Politics and the Synthetic
    Control Method. *American Journal of Political Science* 59(2), 495-510.
    """

    _PLOT = "leave-one-out"

    def __init__(self, fit: Fit) -> None:
        require_donors(fit, "leave_one_out()")
        table, shares = cohort_weights(fit, att_shares(fit.sample), "unit")
        weights = (table @ shares)[(table != 0).any(axis=1).to_numpy()]
        weights = weights.sort_values(key=abs, ascending=False, kind="stable")
        model, donors = GapModel.of(fit, fit.panel), fit.panel.units.get_indexer(weights.index)
        refit = partial(_without, model, fit.panel)
        made = parallel_map(refit, donors.tolist(), fit.options.execution, "Leave one out")
        fits, usable = [one for one in made if one], np.array([bool(one) for one in made])
        if not fits:
            raise PanelError("The model cannot be fitted without any one of its donors.")
        notes = []
        if not usable.all():
            needed = listed(weights.index[~usable], 6)
            notes.append(Note(f"The model cannot be fitted without {needed}.", InferenceWarning))
        if unconverged := sum(not one.converged for one in fits):
            text = f"{counted(unconverged, 'refit')} did not converge."
            notes.append(Note(text, ConvergenceWarning))
        super().__init__(fit, announce(notes))

        self._main, self.att = model.fitted(fit), fit.att
        self._frame = pd.DataFrame({"weight": weights, "estimate": np.nan, "rmspe": np.nan})
        self._frame.loc[usable, ["estimate", "rmspe"]] = [(one.att, one.rmspe_pre) for one in fits]
        self._gaps = model.paths([self._main, *fits], pd.RangeIndex(len(fits) + 1))
        self._time_label = model.time_label(fit)

    def to_frame(self) -> pd.DataFrame:
        """Return the estimates without each donor.

        Returns
        -------
        DataFrame
            One row for each donor. ``weight`` is its weight in the full fit, averaged over cohorts
            as in the ATT. ``estimate`` and ``rmspe`` are the ATT and the pre-treatment root mean
            squared prediction error without it, or NaN if the refit failed.
        """
        return self._frame.copy()

    def _summary_table(self) -> SummaryTable:
        frame, estimates = self._frame, self._frame["estimate"]
        facts = {
            "ATT, all donors": format_number(self.att),
            "Lowest": format_number(estimates.min()),
            "Highest": format_number(estimates.max()),
        }
        rows = [
            [words(donor), *map(format_number, row)]
            for donor, row in frame[:_ROWS_SHOWN].iterrows()
        ]
        notes = [f"See .to_frame() for all {len(frame):,} donors."] * (len(frame) > _ROWS_SHOWN)
        block = Block(["Without", "Weight", "ATT", "Pre RMSPE"], rows)
        title = "Leave One Donor Out"
        return SummaryTable(title, (self._header, facts), [block], [*notes, *self.notes])

    def _chart(self) -> Chart:
        draw = partial(
            plots.diagnostics.leave_one_out, outcome=self._main.outcome, onset=self._main.onset
        )
        counterfactuals = -self._gaps.sub(self._main.outcome, axis=0)
        return Chart(counterfactuals, draw, self._time_label, self._names.outcome)


def _without(model: GapModel, panel: Panel, donor: int) -> Gaps | None:
    others = np.arange(len(panel.units)) != donor
    return model.refit(panel.keep(panel.observed & others[:, None])[0])
