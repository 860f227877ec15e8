"""The estimands: which cells each one averages, and in what groups."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from panelcf._arguments import choice, flag, window
from panelcf._text import counted
from panelcf._types import Bools, Ints
from panelcf.effects.cells import Where, event_grid, groups, select
from panelcf.effects.labelled import About, Labelled
from panelcf.errors import Note, PanelError, announce
from panelcf.fitting.fit import Estimates, Fit, average, weighted
from panelcf.fitting.reliability import about_clusters, about_groups, about_lost
from panelcf.inference.averages import Average
from panelcf.panel.build import Source
from panelcf.panel.events import NO_EVENT

_SCALES = {"level": "", "proportional": ", as a share of the counterfactual", "log": ", in logs"}
_Key = tuple[Ints, pd.Index]


def treated_cells(source: Source, fit: Fit, where: Where | None) -> Bools:
    """Return the treated cells that carry weight and that ``where`` picks."""
    cells = weighted(fit.panel, fit.panel.treated)
    if where is not None:
        cells = cells & select(source, fit, where)
        if not cells.any():
            raise PanelError("where selects no treated observation.")
    return cells


def treated_effects(
    source: Source, fit: Fit, by: object, where: Where | None, weighting: str, scale: str
) -> Labelled:
    """Average the treated cells."""
    by_unit = choice("weighting", weighting, ("cell", "unit")) == "unit"
    choice("scale", scale, tuple(_SCALES))
    cells = treated_cells(source, fit, where)
    if scale != "level":
        _check_positive(fit, cells, scale)
    group, index = _cross(groups(source, fit, by, cells))
    (estimates,) = fit.estimate(average(fit.panel, cells, group, by_unit, scale))
    title = f"Average effect on the treated{', units weighted equally' * by_unit}{_SCALES[scale]}"
    notes: tuple[str, ...] = ()
    if by is not None:
        # A table over time nearly always has thin ends, which is worth a note but no warning.
        over_time = {fit.panel.names.time, "cohort", "onset"} & set(index.names)
        notes = announce(about_groups(fit, estimates, warn=not over_time))
    elif where is not None:
        notes = announce(about_clusters(fit, estimates, "this average"))
    elif scale != "level":  # on its own scale, the fit has counted these draws already
        notes = announce(about_lost(fit, estimates, "this average"))
    about = About(title, fit.panel.names, scale=scale, notes=notes)
    return Labelled(index, estimates, fit.options, about)


def instant_effect(fit: Fit) -> Labelled:
    """Average the treated cells that come just after an onset or just before an exit."""
    panel = fit.panel
    cells = weighted(panel, (panel.onset == 1) | (panel.exit == 0))
    if not cells.any():
        raise PanelError("No kept observation is the first or the last of a treatment spell.")
    (estimates,) = fit.estimate(average(panel, cells))
    notes = announce(about_lost(fit, estimates, "this average"))
    about = About("Average instant effect of treatment changes", panel.names, notes=notes)
    return Labelled(pd.Index(["AITC"]), estimates, fit.options, about)


def by_event_time(
    fit: Fit, anchor: str, cells: Bools, keys: list[_Key] | None = None
) -> tuple[Average, pd.Index]:
    """Describe the averages by event time of cells that have one and carry weight."""
    times = event_grid(fit, anchor)[cells].astype(np.intp)
    first = int(times.min())
    labels = pd.Index(np.arange(first, times.max() + 1), name=anchor)
    group, index = _cross([*(keys or []), (times - first, labels)])
    return average(fit.panel, cells, group), index


def timed_cells(fit: Fit, anchor: str) -> Bools:
    """Return the cells of an event study."""
    return weighted(fit.panel, event_grid(fit, anchor) != NO_EVENT)


def event_study(
    source: Source, fit: Fit, anchor: str, by: object, balance: object, cumulative: object
) -> Labelled:
    """Average by event time."""
    cells = timed_cells(fit, choice("anchor", anchor, ("onset", "exit")))
    if not cells.any():
        verb = "starts" if anchor == "onset" else "ends"
        raise PanelError(f"No treatment spell {verb} within the sample, so there is no {anchor}.")
    title = f"Effects by time since {anchor}"
    if balance is not None:
        first, last = window("balance", balance)
        cells = _balanced(fit, anchor, cells, first, last)
        title += f", balanced from {first} to {last}"
    if summed := flag("cumulative", cumulative):
        cells = cells & (event_grid(fit, anchor) >= 1)
        if not (event_grid(fit, anchor)[cells] == 1).any():
            raise PanelError("A cumulative effect starts at period 1, which is not in this sample.")
    averages, index = by_event_time(fit, anchor, cells, groups(source, fit, by, cells))
    (estimates,) = fit.estimate(averages)
    about = About(title, fit.panel.names, anchor)
    if summed:
        estimates, index, about = _accumulate(estimates, index, about)
    notes = [*about_undated(fit, anchor), *about_groups(fit, estimates)]
    about = replace(about, notes=about.notes + announce(notes))
    return Labelled(index, estimates, fit.options, about)


def about_undated(fit: Fit, anchor: str) -> Iterator[Note]:
    """Count the treated observations that an event study cannot place."""
    cells = weighted(fit.panel, fit.panel.treated & (event_grid(fit, anchor) == NO_EVENT))
    if cells.any():
        yield Note(
            f"The event study leaves out {counted(cells.sum(), 'treated observation')} of "
            f"{counted(cells.any(axis=1).sum(), 'unit')}, in spells whose {anchor} is not seen."
        )


def _cross(keys: list[_Key]) -> tuple[Ints | None, pd.Index]:
    """Number the combinations of the keys that occur, in the order of their labels."""
    if not keys:
        return None, pd.Index(["ATT"])
    group = np.zeros(len(keys[0][0]), dtype=np.intp)
    levels: list[pd.Index] = []
    for codes, labels in keys:
        group = group * len(labels) + codes
        if group.max() < 4 * len(group):
            used = np.bincount(group) > 0
            seen, group = np.flatnonzero(used), (np.cumsum(used) - 1)[group]
        else:
            seen, group = np.unique(group, return_inverse=True)
        levels = [level[seen // len(labels)] for level in levels] + [labels[seen % len(labels)]]
    return group, levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _balanced(fit: Fit, anchor: str, cells: Bools, first: int, last: int) -> Bools:
    """Keep the window's cells of the spells that have all of them."""
    times = event_grid(fit, anchor)
    cells = cells & (times >= first) & (times <= last)
    unit, period = np.nonzero(cells)
    spell = unit * (int(fit.panel.position[-1]) + 2**31) + fit.panel.position[period] - times[cells]
    _, codes, sizes = np.unique(spell, return_inverse=True, return_counts=True)
    cells[unit, period] = sizes[codes] == last - first + 1
    if not cells.any():
        raise PanelError(
            f"No spell is observed in every period from {first} to {last} around its {anchor}. "
            "Narrow balance."
        )
    return cells


def _accumulate(
    estimates: Estimates, index: pd.Index, about: About
) -> tuple[Estimates, pd.Index, About]:
    """Sum each group's effects from period 1, for as long as no period is missing."""
    times = index.get_level_values(-1).to_numpy()
    position = np.arange(len(times))
    group = np.zeros_like(position)
    if isinstance(index, pd.MultiIndex):
        group = np.unique(np.array(index.codes[:-1]), axis=1, return_inverse=True)[1].ravel()
    start = np.maximum.accumulate(np.where(np.diff(group, prepend=-2) != 0, position, 0))
    unbroken = times == position - start + 1
    matrix = ((position >= start[:, None]) & (position <= position[:, None]))[unbroken] * 1.0
    notes: tuple[str, ...] = ()
    if not unbroken.all():
        left = counted(np.count_nonzero(~unbroken), "later period")
        notes = (f"A sum stops where a period has no observation, which leaves out {left}.",)
    summed = replace(
        estimates.take(unbroken),
        values=matrix @ estimates.values,
        spread=estimates.spread.combine(matrix),
    )
    title = about.title.replace("Effects", "Cumulative effects")
    return summed, index[unbroken], replace(about, title=title, cumulative=True, notes=notes)


def _check_positive(fit: Fit, cells: Bools, scale: str) -> None:
    """Refuse a ratio scale for outcomes on which ratios mean nothing."""
    outcome, name = fit.panel.y[cells], fit.panel.names.outcome
    counterfactual = outcome - fit.effect[cells]
    for values, what in ((outcome, f'"{name}"'), (counterfactual, "its counterfactual")):
        if bad := np.count_nonzero(values <= 0):
            raise PanelError(
                f'scale="{scale}" needs positive outcomes, but {what} is zero or negative in '
                f'{counted(bad, "treated observation")}. Use scale="level", or leave those '
                "observations out with where=."
            )
