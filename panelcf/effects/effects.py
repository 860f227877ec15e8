"""`Effects`, the public result for any set of estimated effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelcf import plots
from panelcf._utils.arrays import Bools
from panelcf._utils.text import listed
from panelcf.effects import charts
from panelcf.effects.estimates import (
    LabelledEstimates,
    inference_header,
    proportional_legend,
    variable_header,
)
from panelcf.effects.hypothesis_tests import InferenceMixin, require_se
from panelcf.errors import InferenceWarning, Note, PanelError, announce
from panelcf.tables.summary_table import SummaryTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.stats.contrast import ContrastResults


class Effects(InferenceMixin):
    """Treatment effects by event time, by group or by term, with their joint covariance.

    It is returned by `FectResults.dynamic` and `FectResults.effects`, and the diagnostic tests hold
    one. An average over only one treated or one untreated cluster has no standard error, unless
    ``vartype="parametric"``.
    """

    @property
    def count(self) -> pd.Series:
        """The number of observations in each estimate."""
        return self._labelled.count

    @property
    def draws(self) -> pd.DataFrame | None:
        """The estimates in each bootstrap or jackknife replication, one row per replication.

        An entry is NaN where the replication gave no estimate. The whole is None if the variance
        estimator does not resample.
        """
        distribution = self._estimates.distribution
        if not self._labelled.options.variance.kind.refits:
            return None
        draws = self._estimates.from_delta_scale(distribution.draws)
        return pd.DataFrame(draws, columns=self._index, copy=True).rename_axis("draw")

    def __len__(self) -> int:
        return len(self._index)

    def select(self, labels: Any) -> Effects:
        """Select some of the estimates, to restrict a simultaneous band or a joint test to them.

        Parameters
        ----------
        labels : label, list of labels, slice or array_like of bool
            The estimates to keep, as for ``.loc``. A slice includes both its ends.

        Returns
        -------
        Effects
            Those estimates, with their joint covariance.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("castle")
        >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
        >>> res.dynamic().select(slice(1, 3)).params.round(3).to_dict()
        {1: 0.073, 2: 0.063, 3: 0.082}
        """
        positions = pd.Series(np.arange(len(self)), index=self._index)
        try:
            chosen = np.atleast_1d(positions.loc[labels])
        except (KeyError, TypeError, IndexError) as error:
            raise PanelError(f"These estimates have no label {error}.") from None
        if not len(chosen):
            raise PanelError(f"{labels!r} selects none of the estimates.")
        return Effects(self._labelled.take(chosen))

    def equality_test(self) -> ContrastResults:
        """Test that all the estimates are equal, with `wald_test`.

        For an event study by group, it tests that the groups are equal at each event time.
        Estimates without a standard error are left out, with a warning.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The test, which prints as a table. Its extra attribute ``left_out`` has the labels of
            the estimates that were left out.
        """
        from panelcf.effects.contrasts import EqualityTest

        require_se(self._labelled.options, "A test")
        grouped_study = self._labelled.metadata.anchor is not None and self._index.nlevels > 1
        times = (
            self._index.get_level_values(-1).to_numpy() if grouped_study else np.zeros(len(self))
        )
        if len(set(times)) == len(times):
            grouped = grouped_study or self._index.names not in (
                [None],
                [self._labelled.metadata.anchor],
            )
            remedy = "Choose a by that has several values." if grouped else "Pass by=."
            raise PanelError(f"There is only one group, so nothing to compare. {remedy}")
        lacking = np.isnan(self._estimates.distribution.se)
        _, first, codes = np.unique(times[~lacking], return_index=True, return_inverse=True)
        identity = np.eye(len(self))[~lacking]
        matrix = np.delete(identity - identity[first[codes]], first, axis=0)
        labels, why = (
            _list_labels(self._index, lacking, grouped_study),
            self._labelled.why_no_se(lacking),
        )
        advice = self._labelled.advice_without_se(lacking)
        if not len(matrix):
            raise PanelError(
                f"Too few estimates are left to compare: {labels} have no standard error, as "
                f"{why}. Use larger groups.{advice}"
            )
        text = f"The test leaves out {labels}: {why}, and so has no standard error.{advice}"
        notes = announce([Note(text, InferenceWarning)] * bool(lacking.any()))
        compared = np.count_nonzero(matrix, axis=0) > 0
        return EqualityTest(self.wald_test(matrix), self._labelled, compared, notes)

    def _summary_table(self, alpha: float | None = None) -> SummaryTable:
        metadata, options = self._labelled.metadata, self._labelled.options
        notes = list(metadata.notes)
        if metadata.anchor is not None:
            before = metadata.origin - 1
            notes.insert(0, f"Period {metadata.numbering}, and {before} the one before it.")
        if self._estimates.in_logs:
            notes.append(proportional_legend(options))
        explained = self._estimates.noiseless | self._estimates.without_log
        if options.variance.enabled and (self.bse.isna() & ~explained).any():
            notes.append(
                "An average over only one treated or untreated cluster has no standard error."
            )
        header = variable_header(metadata.names), inference_header(options, metadata.names)
        return SummaryTable(metadata.title, header, [self._labelled.block(alpha)], notes)

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Plot the estimates with their confidence intervals.

        A regression of the effects on one numeric column is drawn as a curve, and any other
        regression as its coefficients.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The Axes to draw on. The default is a new figure.
        **options
            Options of `FectResults.plot`: ``simultaneous``; ``periods``, for estimates by event
            time, period or cohort; ``origin``, for an event study, by default the one that it was
            made with; and ``truth``, for an event study without groups.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes of the plot.
        """
        return plots.axes.show(charts.default_chart(self._labelled, options), ax)


def _list_labels(index: pd.Index, which: Bools, grouped_study: bool) -> str:
    """List some of the estimates. In an event study by group, a whole group is named once."""
    if not grouped_study:
        return listed(index[which], 20)
    groups = pd.Index([key[:-1] if key[2:] else key[0] for key in index], tupleize_cols=False)
    whole = ~groups.isin(groups[~which])
    return listed([*groups[whole].unique(), *index[which & ~whole]], 20)


def labelled_of(effects: Effects) -> LabelledEstimates:
    """Return the estimates inside an `Effects`, for use elsewhere in the package."""
    return effects._labelled  # noqa: SLF001
