"""An estimator's comparisons as labelled estimates: the ATT, the event study, and groups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from panelcf._utils.arguments import bool_like, window_like
from panelcf._utils.arrays import Bools, Ints
from panelcf._utils.text import listed
from panelcf.diff_in_diff import averages
from panelcf.diff_in_diff.averages import Averages, PublishedDistribution
from panelcf.diff_in_diff.comparisons import Comparisons, DidFit
from panelcf.diff_in_diff.design import Design, DidOptions
from panelcf.diff_in_diff.registry import ESTIMATORS
from panelcf.effects.estimates import LabelledEstimates, Metadata, origin_like, renumber
from panelcf.effects.event_studies import accumulate, anticipation_note, read_bins
from panelcf.errors import InferenceWarning, Note, PanelError
from panelcf.fitting.fit import Estimates
from panelcf.fitting.inference_notes import few_clusters_notes, few_clusters_text, is_few
from panelcf.inference.base import VarianceOptions
from panelcf.inference.degrees_of_freedom import DegreesOfFreedom
from panelcf.tables.formats import format_number

# A standard error under this share of the outcome's spread is rounding error.
_NO_NOISE = 1e-8
# A published standard error earns a note if it is so many times too large, or misses this share
# of the variance.
_INFLATED, _MUCH_MISSED = 1.5, 0.25
_NOISELESS = "nothing varies between clusters. Check that the outcome has noise."


@dataclass(frozen=True)
class DidSettings:
    """What the estimates' intervals, tables and plots depend on."""

    variance: VarianceOptions
    seed: int
    anticipation: int


@dataclass(frozen=True, eq=False)
class DidEstimates:
    """Everything that stands behind a `DidResults`."""

    estimator: str
    design: Design
    options: DidOptions
    fit: DidFit
    settings: DidSettings

    @property
    def title(self) -> str:
        return ESTIMATORS[self.estimator].title

    @cached_property
    def att_average(self) -> Averages:
        return averages.att(self.fit)

    @cached_property
    def params(self) -> LabelledEstimates:
        """The ATT, under the treatment's name."""
        names = self.design.panel.names
        metadata = Metadata(f"Difference in Differences: {self.title}", names)
        estimates = self._estimates(self.att_average, is_reference=np.zeros(1, dtype=bool))
        return LabelledEstimates(pd.Index([names.treatment]), estimates, self.settings, metadata)

    def att_notes(self) -> Iterator[Note]:
        """Say how far the ATT's standard error can be trusted."""
        estimates, variance = self.params.estimates, self.settings.variance
        if estimates.noiseless[0]:
            text = f"There is no standard error or interval for the ATT: {_NOISELESS}"
            yield Note(text, InferenceWarning)
            return
        for side, clusters in {
            "treated": estimates.clusters,
            "untreated": estimates.controls,
        }.items():
            if is_few(variance, clusters)[0]:
                text = few_clusters_text(variance, clusters, side, "the ATT", "this estimator")
                advice = (
                    "With few treated units, fect() has placebo standard errors and exact tests."
                )
                yield Note(f"{text} {advice}" if side == "treated" else text, InferenceWarning)
        se, within = estimates.distribution.se[0], float(np.linalg.norm(self.att_average.influence))
        if self.fit.comparisons.trend is not None and se > _INFLATED * within:
            yield Note(
                "The published regression has no effects for calendar periods, so shocks that all "
                "units share are part of the error term. Without them the ATT's standard error is "
                f"about {format_number(within)}, not {format_number(se)}."
            )
        unseen = float(np.sum(self.att_average.missed**2))
        if (
            "cohort" in self.fit.groupings
            and se > 0
            and (missed := unseen / (unseen + se**2)) > _MUCH_MISSED
        ):
            text = (
                f"With cohorts this small, the published variance misses about {missed:.0%} of the "
                "true variance, because it subtracts each cohort's mean."
            )
            if variance.use_t:
                yield Note(f"{text} The intervals allow for that, but the standard errors do not.")
            else:
                advice = (
                    "Unless you are replicating published results, leave use_t at its default, or "
                    'use estimator="cs".'
                )
                yield Note(f"{text} {advice}", InferenceWarning)

    def effects(self, by: object) -> LabelledEstimates:
        """Average the effects by cohort or by period. See `DidResults.effects`."""
        table, names = self.fit.comparisons, self.design.panel.names
        if by is None:
            return replace(self.params, index=pd.Index(["ATT"]))
        groupings = [self._grouping(key) for key in (by if isinstance(by, list) and by else [by])]
        keys = [self._key(table, grouping) for grouping in dict.fromkeys(groupings)]
        title = f"Effects by {' and '.join(str(labels.name) for _, labels in keys)}"
        return self._grouped(table, table.event_time > 0, keys, Metadata(title, names))

    def event_study(
        self,
        by: object = None,
        balance: object = None,
        cumulative: object = False,
        bins: object = None,
        origin: object = 1,
    ) -> LabelledEstimates:
        """Average the comparisons by event time. See `DidResults.dynamic`."""
        origin = origin_like(origin)
        table, anticipation = self._with_reference, self.design.anticipation
        taken, title = np.ones(len(table.count), dtype=bool), "Effects by time since onset"
        if not (table.event_time > 0).any():
            raise PanelError(
                "There is no event study, as no treated period after an onset is identified."
            )
        low, high = ends = read_bins(
            bins, origin, max_first=-anticipation - self.fit.has_reference, min_last=1
        )
        if balance is not None:
            first, last = window_like("balance", balance)
            taken, title = (
                self._balanced(table, first, last, origin),
                f"{title}, balanced from {first} to {last}",
            )
        if summed := bool_like("cumulative", cumulative):
            if bins is not None:
                raise PanelError("A cumulative effect adds up single periods, so it takes no bins.")
            taken &= table.event_time > 0
            if not (table.event_time[taken] == 1).any():
                raise PanelError(
                    f"A cumulative effect starts at period {origin}, which is not estimated."
                )
        times = np.clip(table.event_time, low if low is not None else -(2**31), high)
        labels, codes = np.unique(times, return_inverse=True)
        keys: list[tuple[Ints, pd.Index]] = [(codes, pd.Index(labels, name="onset"))]
        if by is not None:
            if self._grouping(by) != "cohort":
                raise PanelError('An event study can be split by="cohort" only.')
            keys.insert(0, self._key(table, "cohort"))
        notes = () if summed else tuple(self.event_time_notes(origin))
        metadata = Metadata(title, self.design.panel.names, "onset", notes=notes, bins=ends)
        study = self._grouped(table, taken, keys, metadata)
        if not summed:
            return study.with_origin(origin)
        estimates, index, metadata = accumulate(study.estimates, study.index, study.metadata)
        return LabelledEstimates(index, estimates, self.settings, metadata).with_origin(origin)

    def event_time_notes(self, origin: int = 1) -> Iterator[str]:
        """Say what the estimates before onset are measured from."""
        reference = renumber(-self.design.anticipation, new=origin)
        if self.fit.has_reference:
            yield f"Every estimate is measured from event time {reference}, which is zero."
        else:
            yield f"Each estimate up to event time {reference} is the change from the one before."
        if self.design.anticipation:
            yield anticipation_note(self.design.anticipation, self.design.panel, origin)

    @cached_property
    def _with_reference(self) -> Comparisons:
        """The comparisons, and for each cohort one of its base period with itself."""
        table = self.fit.comparisons
        return table.with_reference(-self.design.anticipation) if self.fit.has_reference else table

    def _balanced(self, table: Comparisons, first: int, last: int, origin: int) -> Bools:
        if "cohort" not in self.fit.groupings:
            raise PanelError(
                f'balance keeps whole cohorts, which estimator="{self.estimator}" does not '
                'estimate separately. Use estimator="cs", "sa" or "stacked".'
            )
        times = renumber(table.event_time, new=origin)
        inside: Bools = (times >= first) & (times <= last)
        cohorts, sizes = np.unique(table.cohort[inside], return_counts=True)
        taken = inside & np.isin(table.cohort, cohorts[sizes == last - first + 1])
        if not taken.any():
            raise PanelError(
                f"No cohort has an estimate for every period from {first} to {last}. "
                "Give balance a shorter window."
            )
        return taken

    def _grouping(self, by: object) -> str:
        """Read ``by`` as "cohort" or "time", and refuse one that the method does not define."""
        time = self.design.panel.names.time
        if not isinstance(by, str | int) or by not in ("cohort", "time", time):
            raise PanelError(
                f'by must be "cohort" or the time column, {listed([time])}; got {by!r}. For other '
                "groups, use fect() and its effects(by=...)."
            )
        grouping = "cohort" if by == "cohort" else "time"
        if grouping not in self.fit.groupings:
            raise PanelError(
                f'estimator="{self.estimator}" defines no effects by {grouping}. Use '
                'estimator="cs" or "sa", or fect().'
            )
        return grouping

    def _key(self, table: Comparisons, grouping: str) -> tuple[Ints, pd.Index]:
        """Return each comparison's code, and the labels of the codes."""
        panel = self.design.panel
        if grouping == "time":
            return table.period, panel.periods.rename(panel.names.time)
        # A cohort whose first period the panel lacks is named by the next one that it has.
        return np.searchsorted(panel.position, table.cohort), panel.periods.rename("cohort")

    def _grouped(
        self,
        table: Comparisons,
        taken: Bools,
        keys: list[tuple[Ints, pd.Index]],
        metadata: Metadata,
    ) -> LabelledEstimates:
        """Average the ``taken`` comparisons for each combination of the keys that occurs."""
        group = np.full(len(taken), -1)
        found, codes = np.unique([code[taken] for code, _ in keys], axis=1, return_inverse=True)
        group[taken] = codes.ravel()
        levels = [labels[row] for (_, labels), row in zip(keys, found, strict=True)]
        index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
        estimated = np.arange(len(taken)) < len(self.fit.comparisons.count)
        is_reference = np.bincount(group[taken], estimated[taken]) == 0
        estimates = self._estimates(averages.average(self.fit, group, table), is_reference)
        shown = estimates.take(~is_reference)
        notes = [note.text for note in few_clusters_notes(self.settings.variance, shown)]
        if count := np.count_nonzero(estimates.noiseless):
            notes.append(f"There is no standard error for {count:,} of these: {_NOISELESS}")
        metadata = replace(metadata, notes=(*metadata.notes, *notes))
        return LabelledEstimates(index, estimates, self.settings, metadata)

    def _estimates(self, found: Averages, is_reference: Bools) -> Estimates:
        """Give the averages their distribution, without a standard error where none can be had."""
        variance, clusters, dof = self.settings.variance, found.clusters, found.dof
        draws = np.vstack([found.published, found.missed]) if variance.use_t else found.published
        distribution = PublishedDistribution(
            draws=draws if variance.enabled else draws[:0],
            jackknife=draws[:0],
            dof=dof if variance.use_t else DegreesOfFreedom.exact(dof.size, dof.members),
            n_clusters=len(found.published),
        )
        single = np.minimum(clusters.treated.count, clusters.controls.count) < 2
        y = self.design.panel.y[self.fit.used]
        rounding = _NO_NOISE * y.std() + 8 * np.finfo(float).eps * np.abs(y).max()
        noiseless = (distribution.se <= rounding) & ~single & ~is_reference
        return Estimates(
            found.values,
            found.count,
            clusters.treated,
            clusters.controls,
            distribution.without((single & ~is_reference) | noiseless),
            noiseless,
        )
