"""A randomisation test of the sharp null that the treatment changes no outcome.

With one treated unit it is the placebo study of Abadie, Diamond and Hainmueller (2010).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from math import comb
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from panelcf import plots
from panelcf._utils.arguments import float_like, int_like, string_like
from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.memory import require
from panelcf._utils.parallel import parallel_map, task_rng
from panelcf._utils.text import counted, listed, words
from panelcf.data.panel import Panel, event_times
from panelcf.data.unit_order import cluster_codes, data_order
from panelcf.diagnostics.base import DiagnosticTest, model_header
from panelcf.diagnostics.gaps import GapModel, Gaps
from panelcf.errors import ConvergenceWarning, InferenceWarning, Note, PanelError, announce
from panelcf.fitting.fit import Fit
from panelcf.plots.chart import Chart
from panelcf.tables.formats import format_number
from panelcf.tables.summary_table import Block, SummaryTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STREAM = 5
#: Each statistic's column in the table of placebos, and its label.
_STATISTICS = {"att": "ATT", "rmspe_ratio": "RMSPE ratio"}
_MEASURES = {"att": "ATT", "rmspe_pre": "Pre RMSPE", "rmspe_post": "Post RMSPE"} | _STATISTICS
_ROWS_SHOWN = 5
# How many of an assignment's treated units are named.
_UNITS_NAMED = 3


class PermutationTest(DiagnosticTest):
    """The result of `FectResults.permutation_test`.

    It tests the sharp null that the treatment changes no outcome. With one treated unit and
    ``statistic="rmspe_ratio"``, it is the placebo test of Abadie, Diamond and Hainmueller (2010).

    Attributes
    ----------
    statistic : {"att", "rmspe_ratio"}
        The test statistic: the ATT, or the ratio of the root mean squared prediction error (RMSPE)
        after treatment to that before it.
    estimate : float
        The statistic under the actual assignment. For a Poisson fit the ATT is proportional, and
        permutations are ranked by the absolute value of ``log(1 + estimate)``.
    draws : ndarray
        The statistic under each permutation for which it could be computed.
    exhaustive : bool
        True if every other assignment was used once, and False if they were drawn at random.
    pvalue : float
        ``(1 + k) / (1 + len(draws))``, where ``k`` counts the draws that are at least as large as
        ``estimate`` in absolute value.
    block : int or None
        The length of the time blocks, if periods were permuted.
    notes : tuple of str
        The notes printed below the summary table.

    References
    ----------
    Abadie, A., Diamond, A. and Hainmueller, J. (2010). Synthetic Control Methods for Comparative
    Case Studies: Estimating the Effect of California's Tobacco Control Program. *Journal of the
    American Statistical Association* 105(490), 493-505.

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.load("castle")
    >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"], se=False)
    >>> test = res.permutation_test(49)
    >>> print(f"{test.estimate:.3f}, p = {test.pvalue:.2f}")
    0.067, p = 0.24
    """

    _PLOT = "permutation test"

    def __init__(
        self,
        fit: Fit,
        notes: tuple[str, ...],
        refit: _PermutedRefit,
        results: list[tuple[Gaps, Ints]],
        statistic: str,
    ) -> None:
        super().__init__(fit, notes)
        self.statistic, self.block = statistic, refit.block
        self._header, self._scale = model_header(fit, scale=fit.scale), fit.scale
        self.exhaustive = refit.assignments is not None
        fits, units = [gaps for gaps, _ in results], [refit.panel.units[at] for _, at in results]
        table = pd.DataFrame({name: [getattr(one, name) for one in fits] for name in _MEASURES})
        if refit.block is None and all(len(one) == 1 for one in units) and self.exhaustive:
            table.index = units[0].append(units[1:]).rename(fit.panel.names.unit)
        else:
            table = table.rename_axis("assignment")
            table.insert(0, "units", [listed(one, _UNITS_NAMED) for one in units])
        values = table[statistic].to_numpy()
        self.estimate, self.draws = float(values[0]), values[1:]
        # A permutation that changes nothing must tie, whatever the solver's rounding.
        with np.errstate(divide="ignore"):  # halving is as large an effect as doubling
            sizes = np.abs(
                np.log1p(values) if statistic == "att" and fit.scale != "level" else values
            )
        table["rank"] = len(sizes) - np.searchsorted(np.sort(sizes), sizes * (1 - 1e-6))
        self.pvalue = int(table["rank"].iloc[0]) / len(table)
        self._table = table.assign(actual=np.arange(len(table)) == 0)
        self._gaps, self._onset = refit.model.paths(fits, table.index), fits[0].onset
        self._time_label = refit.model.time_label(fit)

    def to_frame(self) -> pd.DataFrame:
        """Return the test's statistics.

        Returns
        -------
        DataFrame
            One row, with ``estimate``, ``pvalue`` and the number of ``permutations``.
        """
        row = {"estimate": self.estimate, "pvalue": self.pvalue, "permutations": len(self.draws)}
        return pd.DataFrame([row], index=["permutation"])

    @property
    def placebos(self) -> pd.DataFrame:
        """The statistics of each assignment, as a DataFrame sorted by ``rank``.

        The columns are ``att``, ``rmspe_pre``, ``rmspe_post``, ``rmspe_ratio``, ``rank`` and
        ``actual``, which marks the real assignment. If each unit is assigned the treatment in turn,
        the index is that unit. Otherwise the column ``units`` lists the first few treated units.
        """
        return self._table.sort_values("rank", kind="stable")

    @property
    def gaps(self) -> pd.DataFrame:
        """The mean outcome minus the mean counterfactual, with a column for each assignment.

        The actual assignment comes first. The rows are periods, or event times if treatment is
        staggered. There are no gaps if periods were permuted.
        """
        if self.block is not None:
            raise PanelError('Permuted periods have no gaps to compare. Use across="units".')
        return self._gaps.copy()

    def plot_gaps(self, ax: Axes | None = None, *, mspe_limit: float | None = None) -> Axes:
        """Plot the treated units' gap together with the placebo gaps.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; a new figure by default.
        mspe_limit : float, optional
            Hide the placebos whose mean squared prediction error before treatment is more than this
            many times the actual one. Abadie, Diamond and Hainmueller (2010) use 20, 5 and 2. The
            p-value still counts the hidden placebos.

        Returns
        -------
        Axes
            The matplotlib axes that hold the plot.
        """
        gaps, mspe, note = self.gaps, self._table["rmspe_pre"].to_numpy() ** 2, ""
        if mspe_limit is not None:
            limit = float_like("mspe_limit", mspe_limit)
            hidden = (mspe > limit * mspe[0]) & ~self._table["actual"].to_numpy()
            gaps = gaps.loc[:, ~hidden]
            note = f"Hidden: {hidden.sum():,} with over {limit:g} times the actual MSPE"
        what = "Gap" if self._scale == "level" else "Proportional gap"
        draw = partial(
            plots.diagnostics.placebo_gaps, onset=self._onset, label=self._actual_label, note=note
        )
        return plots.axes.show(
            Chart(gaps, draw, self._time_label, f"{what} in {self._names.outcome}"), ax
        )

    @property
    def _actual_label(self) -> str:
        return "Treated" if "units" in self._table else words(self._table.index[0])

    def _summary_table(self) -> SummaryTable:
        scheme = "across units" if self.block is None else f"blocks of {self.block} periods"
        drawn = "all others" if self.exhaustive else f"seed {self._options.seed}"
        settings = {"Permuted": scheme, "Permutations": f"{len(self.draws):,} ({drawn})"}
        row = [_STATISTICS[self.statistic], format_number(self.estimate), f"{self.pvalue:.4f}"]
        blocks = [Block(["", "coef" if self.statistic == "att" else "value", "p-value"], [row])]
        notes = ["The null is that the treatment changes no unit's outcome in any period."]
        if "units" not in self._table:
            table = self.placebos
            shown = table[(np.arange(len(table)) < _ROWS_SHOWN) | table["actual"]]
            rows = [
                [words(unit) + " (treated)" * one["actual"], str(one["rank"])]
                + [format_number(one[name]) for name in _MEASURES]
                for unit, one in shown.iterrows()
            ]
            blocks.append(Block([str(table.index.name), "Rank", *_MEASURES.values()], rows))
            notes.append(f"See .placebos for all {len(table):,} units, and .plot_gaps().")
        facts = self._header, settings
        return SummaryTable("Permutation Test", facts, blocks, [*notes, *self.notes])

    def _chart(self) -> Chart:
        if not len(self.draws):
            raise PanelError("No permutation gave an estimate, so there is nothing to draw.")
        if self.statistic == "att":
            what, opposite = "ATT", ("Its negative", -self.estimate)
            if self._scale != "level":
                with np.errstate(divide="ignore"):
                    what, opposite = (
                        "Proportional ATT",
                        ("Its inverse", float(np.expm1(-np.log1p(self.estimate)))),
                    )
            draw = partial(plots.diagnostics.permutation, draws=self.draws, opposite=opposite)
            return Chart(self.to_frame(), draw, f"{what} on {self._names.outcome}", "Permutations")
        if not (np.isfinite(self.estimate) and np.isfinite(self.draws).any()):
            raise PanelError("The fit before treatment is exact, so there is no ratio to draw.")
        draw = partial(plots.diagnostics.ratios, draws=self.draws, label=self._actual_label)
        return Chart(self.to_frame(), draw, "Post- over pre-treatment RMSPE", "Placebos")


@dataclass(frozen=True)
class _Assignments:
    """Every distinct order of n items, some of which are alike, other than the order given.

    Attributes
    ----------
    moved : (m,)
        The items that are not of the commonest kind, sorted by kind.
    places : (count, m)
        Where each order puts them. The other items fill the other places.
    """

    n: int
    moved: Ints
    places: Ints

    @classmethod
    def list(cls, items: Floats, most: int) -> _Assignments | None:
        """List the orders of the rows of ``items``, or return None if there are over ``most``."""
        _, kind, sizes = np.unique(items, axis=0, return_inverse=True, return_counts=True)
        n, kind, commonest = len(items), kind.ravel(), sizes.argmax()
        groups, count, free = np.delete(sizes, commonest).tolist(), 1, n
        for size in groups:
            count, free = count * comb(free, size), free - size
            if count > most:
                return None
        moved = np.flatnonzero(kind != commonest)
        moved = moved[kind[moved].argsort(kind="stable")]
        places = [one for one in _placements(range(n), groups) if one != tuple(moved)]
        return cls(n, moved, np.array(places, dtype=np.intp))

    def order(self, number: int) -> Ints:
        """Return which item takes each place."""
        order = np.full(self.n, -1)
        order[self.places[number]] = self.moved
        order[order < 0] = np.delete(np.arange(self.n), self.moved)
        return order


def _placements(free: range | list[int], sizes: list[int]) -> Iterator[tuple[int, ...]]:
    """Yield each way to give groups of these sizes places of their own among the free ones."""
    if not sizes:
        yield ()
        return
    for first in combinations(free, sizes[0]):
        rest = [place for place in free if place not in first] if sizes[1:] else []
        yield from (first + others for others in _placements(rest, sizes[1:]))


@dataclass(frozen=True)
class _PermutedRefit:
    """Refits the model under one permutation of the treatment.

    ``paths`` holds the treatment paths that are permuted, one for each unit or cluster, and
    ``path_index`` is each unit's row in it. Without ``assignments``, permutations are random. A
    call returns the gaps, and the first units that are treated.
    """

    panel: Panel
    paths: Bools
    path_index: Ints
    block: int | None
    model: GapModel
    assignments: _Assignments | None = None

    @property
    def blocks(self) -> Ints:
        """The periods of each block."""
        # Equal blocks make the permutations a group, so leftover periods stay in place.
        t, length = self.paths.shape[1], self.block or 1
        return np.arange(t % length, t).reshape(-1, length)

    @property
    def upcoming(self) -> Ints:
        """Each path's onset beyond the last period, which matters under anticipation."""
        latest = np.full(len(self.paths), -1)
        np.maximum.at(latest, self.path_index, self.panel.upcoming)
        return latest

    def items(self) -> Floats:
        """Return what is permuted, one in each row."""
        if self.block is not None:
            return self.paths.T[self.blocks].reshape(len(self.blocks), -1) * 1.0
        anticipated = self.upcoming * bool(self.model.options.rules.anticipation)
        return np.column_stack([self.paths, anticipated]).astype(float)

    def __call__(self, draw: int) -> tuple[Gaps | None, Ints]:
        order: Ints
        if self.assignments is None:
            rng = task_rng(self.model.options.seed, _STREAM, draw)
            order = rng.permutation(len(self.paths if self.block is None else self.blocks))
        else:
            order = self.assignments.order(draw)
        if self.block is None:
            assigned = order[self.path_index]
            treated, upcoming = self.paths[assigned], self.upcoming[assigned]
        else:
            periods = np.append(np.arange(self.blocks.min()), self.blocks[order])
            treated, upcoming = self.paths[:, periods][self.path_index], self.panel.upcoming
        onset, exit_time = event_times(treated.astype(np.int8))
        adoption = np.where(treated.any(axis=1), treated.argmax(axis=1), -1)
        panel = replace(self.panel, treated=treated, onset=onset, exit=exit_time, adoption=adoption)
        return self.model.refit(replace(panel, upcoming=upcoming)), _first_treated(treated)


def _first_treated(treated: Bools) -> Ints:
    return np.flatnonzero(treated.any(axis=1))[: _UNITS_NAMED + 1].copy()


def permutation_test(
    panel: Panel, fit: Fit, permutations: int, across: str, block: int | None, statistic: str
) -> PermutationTest:
    """Permute the treatment of the whole ``panel``, reapplying the sample rules each time."""
    count = int_like("permutations", permutations, 1)
    statistic = string_like("statistic", statistic, list(_STATISTICS))
    refit = _permuted_refit(panel, fit, across, block)
    actual = refit.model.fitted(fit)
    if np.isnan(getattr(actual, statistic)):
        lacking = "an imputed total above zero" if statistic == "att" else "an untreated period"
        raise PanelError(f'statistic="{statistic}" needs {lacking}, which the treated units lack.')
    size = count * (1000 + 48 * len(actual.times))
    require(size, f"{count:,} permutations", "A few thousand are enough.")
    if (assignments := _Assignments.list(refit.items(), count)) is not None:
        refit, count = replace(refit, assignments=assignments), len(assignments.places)
    made = parallel_map(refit, range(count), fit.options.execution, "Permutations")
    usable = [
        (gaps, units)
        for gaps, units in made
        if gaps is not None and not np.isnan(getattr(gaps, statistic))
    ]
    results = [(actual, _first_treated(refit.paths[refit.path_index])), *usable]
    notes = _notes([gaps for gaps, _ in results], count, statistic, refit.block)
    return PermutationTest(fit, announce(notes), refit, results, statistic)


def _notes(fits: list[Gaps], count: int, statistic: str, block: int | None) -> Iterator[Note]:
    """Remark on the actual fit, which is the first, and those of ``count`` permutations."""
    if lost := count + 1 - len(fits):
        text = f"{lost:,} of {count:,} permutations left nothing to estimate and were left out."
        yield Note(text, InferenceWarning if lost > count / 10 else None)
    if unconverged := sum(not one.converged for one in fits[1:]):
        yield Note(f"{unconverged:,} permutations did not converge.", ConvergenceWarning)
    if statistic == "rmspe_ratio" and (exact := sum(not one.rmspe_pre for one in fits)):
        yield Note(
            f"The fit before treatment is exact under {counted(exact, 'assignment')} of "
            f"{len(fits):,}. Their ratios are infinite, and count as ties, which lowers the "
            'power. Consider statistic="att".',
            InferenceWarning,
        )
    if block is not None:
        yield Note("Permuting time is valid only if errors are independent across blocks.")


def _permuted_refit(panel: Panel, fit: Fit, across: str, block: int | None) -> _PermutedRefit:
    """Find what is to be permuted, or refuse a scheme that does not suit the fit."""
    if fit.uses_donor_weights:
        panel = fit.panel  # what was dropped could come back, and unbalance it
    panel = panel.keep(panel.observed)[0]
    known = panel.observed | panel.treated
    filled = pd.DataFrame(np.where(known, panel.treated, np.nan)).ffill(axis=1).bfill(axis=1)
    paths = filled.to_numpy() == 1
    path_index: Ints = np.arange(len(known))
    order_matters = (
        fit.solution.rank or fit.problem.structure.trends or fit.estimator.cohort_specific
    )
    remedy = "Fit without cluster to permute units" + (
        "." if order_matters else ', or use across="time".'
    )
    if string_like("across", across, ("units", "time")) == "time":
        if order_matters:
            raise PanelError(
                "With factors, donor weights or unit trends, periods are not exchangeable: late "
                "ones are harder to predict, so permuting time would reject too often. Use "
                'across="units".'
            )
        block = 2 if block is None else int_like("block", block, 1)
        if 2 * block > len(panel.periods):
            raise PanelError(
                f"{len(panel.periods)} periods are too few for two blocks of {block}. Shorten "
                "block."
            )
    elif block is not None:
        raise PanelError('block is the length of time blocks, so it needs across="time".')
    elif len(panel.cell_clusters):
        raise PanelError(
            f'The clusters "{panel.names.cluster}" do not nest units, so they cannot swap '
            f"treatment paths. {remedy}"
        )
    else:
        path_index = cluster_codes(panel, data_order(panel))
        paths = _cluster_paths(panel, paths, known, path_index, remedy)
    return _PermutedRefit(panel, paths, path_index, block, GapModel.of(fit, panel))


def _cluster_paths(
    panel: Panel, paths: Bools, known: Bools, path_index: Ints, remedy: str
) -> Bools:
    """Return each cluster's treatment path, which its units must share."""
    status = pd.DataFrame(np.where(known, paths, np.nan)).groupby(path_index)
    highest = status.max()
    if (highest > status.min()).any(axis=None):
        raise PanelError(
            f'Treatment differs within "{panel.names.cluster}", so whole clusters cannot swap '
            f"treatment paths. {remedy}"
        )
    shared: Bools = highest.ffill(axis=1).bfill(axis=1).to_numpy() == 1
    return shared
