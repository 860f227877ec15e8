"""Out-of-sample prediction errors: hide some untreated periods, refit, and predict them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from panelcf._utils.arrays import Bools, Ints
from panelcf._utils.progress import progress_stages
from panelcf._utils.text import counted
from panelcf.effects.averages import grouped_averages, negative_imputation_notes
from panelcf.effects.observations import event_study_cells, event_time_grid
from panelcf.errors import ConvergenceWarning, IdentificationWarning, Note, PanelError
from panelcf.fitting.fit import Estimates, Fit
from panelcf.fitting.model_notes import solution_notes
from panelcf.sample.estimands import rows_to_average


class HoldoutRefit:
    """A refit without the untreated cells from ``first`` to ``last`` in event time.

    All of them are hidden even when a subgroup is tested, so that a violation in another group
    cannot reach its predictions. ``min_periods`` is the fewest periods that the caller could hide;
    errors advise hiding fewer only above it. ``group`` has a code for each of the input's rows,
    and takes the mean by group.

    Attributes
    ----------
    where : array of bool or None
        The input's rows that are averaged, if not all.
    average : Average
        The estimand: the mean over those rows that are hidden and that the refit can predict.
    groups : Index
        The codes of its groups.
    n_separated : int
        How many of those rows have an imputed value of zero under separation.
    """

    def __init__(
        self,
        fit: Fit,
        name: str,
        anchor: str,
        first: int,
        last: int,
        where: Bools | None = None,
        donors_only: bool = False,
        min_periods: int = 1,
        scale: str = "level",
        group: Ints | None = None,
    ) -> None:
        def window(one: Fit) -> Bools:
            times = event_time_grid(one, anchor)
            return one.panel.observed & (times >= first) & (times <= last)

        self.anchor, self.where, hidden = anchor, where, window(fit)
        can_hide_fewer = last - first + 1 > min_periods
        if not (requested := rows_to_average(fit.panel, hidden, where)):
            raise PanelError(_nothing_to_hide(fit, name, anchor, first, last, where is not None))
        try:
            self.refit = fit.hold_out(hidden, donors_only)
        except PanelError as error:
            raise PanelError(
                f"The {name} test cannot hold out {counted(last - first + 1, 'period')}. {error}"
                + " Or hold out fewer periods." * can_hide_fewer
            ) from None
        if not (rows := rows_to_average(self.refit.panel, window(self.refit), where)):
            raise PanelError(
                f"The {name} test cannot predict any held-out observation that where selects: "
                "their units have too few untreated periods left."
                + " Hold out fewer periods."
                * can_hide_fewer
            )
        keys = [] if group is None else [(group[rows.position], pd.Index(range(group.max() + 1)))]
        self.average, self.groups = grouped_averages(self.refit, rows, keys, scale=scale)
        self.periods = tuple(np.unique(rows.on(event_time_grid(self.refit, anchor))).tolist())
        self.notes = list(solution_notes(self.refit, f"The {name} refit"))
        self.notes += negative_imputation_notes(self.refit, scale)
        zeros = self.refit.sample.separated().weighted(where)
        self.n_separated = int(np.count_nonzero(zeros.on(window(self.refit))))
        self.notes += separation_notes(self.n_separated)
        if lost := requested.size - rows.size:
            text = f"The refit drops {lost:,} of the {requested.size:,} held-out observations"
            units = len(fit.panel.units) - len(self.refit.panel.units)
            self.notes.append(
                Note(f"{text}, and {counted(units, 'unit')}." if units else f"{text}.")
            )


def hold_out_each(
    fit: Fit,
    name: str,
    windows: Sequence[tuple[int, int]],
    where: Bools | None,
    scale: str,
    group: Ints | None = None,
) -> tuple[Estimates, list[int], list[Note]]:
    """Predict each window before onset from a refit without it, going back as far as possible.

    The arguments are those of `HoldoutRefit`. Returns the estimates of the last so many windows, in
    their order, then the ``group`` of each if that is given, and the notes.
    """
    parts: list[Estimates] = []
    groups: list[int] = []
    penalised = unconverged = dropped = separated = 0
    passes, progress = fit.refit_passes, fit.options.execution.progress
    with progress_stages(progress, f"{name.capitalize()} test", [1] * len(windows)) as stages:
        for first, last in reversed(windows):
            stages.begin(passes)
            try:
                holdout = HoldoutRefit(
                    fit, name, "onset", first, last, where=where, scale=scale, group=group
                )
            except PanelError:
                if not parts:
                    raise
                break
            refit = holdout.refit
            parts.insert(0, refit.estimate(holdout.average)[0])
            groups[:0] = [] if group is None else holdout.groups.tolist()
            penalised += refit.solution.penalty_index > 0
            unconverged += refit.variance.diagnostics.unconverged + (not refit.solution.converged)
            separated += holdout.n_separated
            dropped = max(dropped, len(fit.panel.units) - len(refit.panel.units))
            stages.finish()
    notes = list(separation_notes(separated))
    if dropped:
        notes.append(
            Note(f"Holding out a period drops up to {counted(dropped, 'unit')} from a refit.")
        )
    if penalised:
        text = f"{penalised} of the {len(parts)} {name} refits needed a ridge penalty."
        notes.append(Note(text, IdentificationWarning))
    if unconverged:
        text = f"{unconverged:,} of the {name} refits and their replications did not converge."
        notes.append(Note(f"{text} Raise max_iter, or simplify the model.", ConvergenceWarning))
    return Estimates.join(parts), groups, notes


def separation_notes(count: int) -> Iterator[Note]:
    """Say how many hidden observations a Poisson refit imputes as zero."""
    if count:
        yield Note(
            f"Separation gives {counted(count, 'held-out observation')} an imputed value of zero. "
            "They stay in the test, as such rows stay in the ATT."
        )


@contextmanager
def refit_progress(fit: Fit, label: str) -> Iterator[None]:
    """Show one progress bar for a refit, its draws and their averages."""
    with progress_stages(fit.options.execution.progress, label, [1]) as stages:
        stages.begin(fit.refit_passes)
        yield


def _nothing_to_hide(
    fit: Fit, name: str, anchor: str, first: int, last: int, subgroup: bool
) -> str:
    if not event_study_cells(fit, anchor).any():
        event = "starts" if anchor == "onset" else "ends"
        return f"The {name} test needs an {anchor}, but treatment never {event} within the sample."
    what = f"untreated observation{' that where selects' * subgroup}"
    return (
        f"The {name} test has nothing to hold out: no {what} lies in periods {first} to {last} "
        f"around an {anchor}."
    )
