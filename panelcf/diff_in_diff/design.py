"""Who is treated when, as the difference-in-differences estimators see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from panelcf._utils.arguments import string_like, window_like
from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf.data.panel import NO_EVENT, Panel
from panelcf.errors import PanelError
from panelcf.inference.clustering import Clustering


class NotApplicable(PanelError):
    """An estimator does not cover this design. ``reason`` is a clause that starts with "it"."""

    def __init__(self, estimator: str, reason: str, cure: str) -> None:
        super().__init__(f'estimator="{estimator}" does not apply: {reason}. {cure}'.strip())
        self.estimator, self.reason, self.cure = estimator, reason, cure

    def __reduce__(self) -> tuple[type, tuple[str, str, str]]:
        return type(self), (self.estimator, self.reason, self.cure)


@dataclass(frozen=True)
class DidOptions:
    """The options of `did` that choose the comparisons. None leaves one to the estimator."""

    control: str | None = None
    base: str = "universal"
    window: tuple[int, int] | None = None
    corrective_weights: bool = True

    def describe(self, target: str) -> str:
        """Return what an ATT averages over: the window's treated periods, or else ``target``."""
        if self.window is None:
            return target
        first, last = max(self.window[0], 1), self.window[1]
        return f"event times {first} to {last}" if last > first else f"event time {last}"

    def within(self, event_time: Ints) -> Bools:
        """Mark the event times that lie in the window."""
        first, last = self.window or (-np.inf, np.inf)
        return (event_time >= first) & (event_time <= last)


@dataclass(frozen=True)
class Cohort:
    """The (N,) units that first leave one treatment status at one position in time.

    ``base`` is the column of the last period before any anticipation, or -1 if there is none.
    """

    start: int
    units: Bools
    base: int
    initially_treated: bool


@dataclass(frozen=True, eq=False)
class Design:
    """A panel, its clusters of units and the periods of anticipation before a switch."""

    panel: Panel
    clustering: Clustering
    anticipation: int

    @cached_property
    def weight(self) -> Floats:
        """Each cell's (N, T) weight, which is zero where it is not observed."""
        panel = self.panel
        given = panel.fit_weight if panel.agg_weight is None else panel.agg_weight
        weight: Floats = panel.observed * (1.0 if given is None else given)
        return weight

    @cached_property
    def observed(self) -> Bools:
        """The cells that have a weight."""
        return self.weight > 0

    @cached_property
    def n_rows(self) -> Ints:
        """How many of the user's rows each (N, T) cell stands for: 1, but in a cross-section."""
        panel, rows = self.panel, self.panel.respondents
        return self.observed * (1 if rows is None else rows.counted[panel.row])

    @cached_property
    def _first_events(self) -> tuple[Floats, Floats]:
        """The position of each unit's first onset and of its first exit; infinite if none."""
        panel = self.panel
        # Before a unit is first seen, its cells count as untreated, and their times mean nothing.
        known = panel.observed | panel.treated
        onset, leave = (
            np.where(known & (times != NO_EVENT), panel.position + 1.0 - times, np.inf).min(axis=1)
            for times in (panel.onset, panel.exit)
        )
        return np.minimum(onset, np.where(panel.upcoming < 0, np.inf, panel.upcoming)), leave

    @cached_property
    def first_switch(self) -> Floats:
        """The position at which each unit's treatment first changes; infinite if it never does."""
        onset, leave = self._first_events
        return np.minimum(onset, leave)

    @cached_property
    def initially_treated(self) -> Bools:
        """The units that are treated when first seen."""
        onset, leave = self._first_events
        never_switches = np.isinf(self.first_switch)
        return np.where(never_switches, self.panel.treated.any(axis=1), leave < onset)

    @cached_property
    def never_treated(self) -> Bools:
        """The units that are seen, and never treated."""
        return (self.panel.adoption < 0) & self.observed.any(axis=1)

    @cached_property
    def unswitched(self) -> Bools:
        """The cells before a unit's first switch and any anticipation of it."""
        return self.panel.position < self.first_switch[:, None] - self.anticipation

    def cohorts(self, with_exits: bool = False) -> list[Cohort]:
        """Return the cohorts of first onsets in order, and then if asked those of first exits."""
        return [cohort for cohort in self._cohorts if with_exits or not cohort.initially_treated]

    @cached_property
    def _cohorts(self) -> list[Cohort]:
        cohorts = []
        for status in (False, True):
            alike = (self.initially_treated == status) & np.isfinite(self.first_switch)
            starts = np.unique(self.first_switch[alike]).astype(np.intp)
            bases = self.columns(starts - 1 - self.anticipation)
            for start, base in zip(starts.tolist(), bases.tolist(), strict=True):
                cohorts.append(Cohort(start, alike & (self.first_switch == start), base, status))
        return cohorts

    def columns(self, positions: Ints) -> Ints:
        """Return the column of each position in time, or -1 for one that the panel lacks."""
        known = self.panel.position
        at = np.minimum(np.searchsorted(known, positions), len(known) - 1)
        return np.where(known[at] == positions, at, -1)

    def event_times(self, cohort: Cohort) -> Ints:
        """Return a cohort's event time in each column."""
        return self.panel.position - cohort.start + 1

    @cached_property
    def by_cluster(self) -> sparse.csc_array:
        """The (clusters, N) matrix that sums over the units of each cluster."""
        n = len(self.panel.units)
        return sparse.csc_array(
            (np.ones(n), self.clustering.codes, np.arange(n + 1)), (self.clustering.size, n)
        )

    def cluster_sums(self, units: Ints, values: Floats) -> tuple[Ints, Floats]:
        """Return the clusters of these n units, and each one's sum of their (n, m) values."""
        codes = self.clustering.codes[units]
        if self.clusters_are_units:
            return codes, values
        clusters = np.unique(codes)
        return clusters, (self.by_cluster[:, units] @ values)[clusters]

    @cached_property
    def clusters_are_units(self) -> bool:
        return bool(np.bincount(self.clustering.codes).max() == 1)

    def nothing_to_compare(self, estimator: str, options: DidOptions, cure: str) -> NotApplicable:
        """Return the refusal for an estimator that found no effect to estimate."""
        reason = (
            "it finds no unit that is observed in its base period and later, together with a "
            "control"
        )
        limits = [f"window={options.window}"] * (options.window is not None)
        limits += [f"anticipation={self.anticipation}"] * bool(self.anticipation)
        if limits:
            reason += f", given {' and '.join(limits)}"
            cure = f"Change {' or '.join(limit.partition('=')[0] for limit in limits)}. {cure}"
        return NotApplicable(estimator, reason, cure)

    def require_staggered(self, estimator: str) -> None:
        """Refuse a treatment that switches off."""
        after = self.panel.position >= self.first_switch[:, None]
        if (self.observed & after & ~self.panel.treated).any():
            raise NotApplicable(
                estimator,
                "it is for a treatment that stays on, and here it switches off",
                'Use estimator="dcdh", or fect().',
            )

    def require_two_way(self, estimator: str) -> None:
        """Refuse absorbed effects, for which a difference of means has no place."""
        terms = self.panel.absorbed
        if terms is not None and (terms.trends.size or terms.design.shape[1]):
            raise NotApplicable(
                estimator,
                'it compares means, and takes no effects after "|"',
                'Use estimator="sa" or "twfe", or fect().',
            )


def read_control(control: object) -> str:
    """Check the user's ``control``."""
    return string_like("control", control, ("never", "not_yet"))


def read_window(window: object) -> tuple[int, int]:
    """Check the user's ``window``."""
    first, last = window_like("window", window)
    if last < 1:
        raise PanelError(
            f"window={window!r} has no treated period. Event time 1 is the first, so "
            f"({first}, 1) is the shortest window that has one."
        )
    return first, last
