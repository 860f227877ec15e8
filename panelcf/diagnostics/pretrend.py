"""The test for no pretrend: are the average prediction errors before onset all zero?"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import fdtrc, fdtri, ncfdtr, ndtri

from panelcf._arguments import flag, number, whole, window
from panelcf._text import counted, span
from panelcf._types import Ints
from panelcf.diagnostics.check import (
    EquivalenceCheck,
    Threshold,
    equivalence_range,
    one_cluster,
    range_text,
    tost_intervals,
)
from panelcf.diagnostics.holdout import HeldOut
from panelcf.effects.cells import event_grid
from panelcf.effects.effects import Effects
from panelcf.effects.inferential import quadratic_form
from panelcf.effects.labelled import About, Labelled, inference_facts
from panelcf.effects.queries import by_event_time, timed_cells
from panelcf.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    InferenceWarning,
    Note,
    PanelError,
    announce,
)
from panelcf.fitting.fit import Estimates, Fit, average
from panelcf.fitting.reliability import thin
from panelcf.inference import support
from panelcf.output import plots
from panelcf.output.chart import Chart
from panelcf.output.formats import figure, probability
from panelcf.output.sheet import Sheet

Periods = int | tuple[int, int] | None
_DRAWS_A_PERIOD = 10
_NOMINAL_SIZE, _TOLERATED_SIZE = 0.05, 0.075


class PretrendTest(EquivalenceCheck):
    """A joint test of the periods before onset.

    Attributes
    ----------
    effects : Effects
        The average prediction error in each tested period.
    fvalue, f_pvalue : float
        ``F = (n - q) / ((n - 1) q) * d' V^-1 d`` for the null that all ``q`` averages are zero.
    df_num, df_denom : int
        ``q`` and ``n - q``. ``n`` is the largest count among the periods. It counts clusters
        if they are much fewer, and with ``vartype="parametric"`` the units that lend their errors.
    equiv_f_pvalue : float
        Of the null that the averages are jointly further than ``kappa`` from zero.
    min_range : float
        The smallest symmetric equivalence range that would pass.
    loo : bool
        Whether each period was predicted without its own cells.
    """

    _PLOT = "pretrend test"

    def __init__(
        self,
        fit: Fit,
        notes: tuple[str, ...],
        errors: Labelled,
        n: int,
        bounds: tuple[float, float],
        kappa: float,
        loo: bool,
    ) -> None:
        estimates, q = errors.estimates, len(errors.index)
        values, se = estimates.values, estimates.spread.se
        self._errors, self.effects, self.loo, self.kappa = errors, Effects(errors), loo, kappa
        self.df_num, self.df_denom = q, max(n - q, 0)
        distance = quadratic_form(values, estimates.spread.root)
        self.fvalue = np.nan if distance is None else (n - q) / ((n - 1) * q) * distance
        self.f_pvalue = float(fdtrc(q, n - q, self.fvalue))
        centre = min(n, int(estimates.count.max())) * kappa**2
        self.equiv_f_pvalue = float(ncfdtr(q, n - q, centre, self.fvalue))
        if distance is not None and np.isnan(self.equiv_f_pvalue):  # so far out that it underflows
            self.equiv_f_pvalue = float(self.fvalue * q > centre)
        z = ndtri(1 - fit.options.variance.alpha)
        self.min_range = float((np.abs(values) + z * se).max())
        periods = tuple(errors.index.tolist())
        super().__init__(fit, notes, periods, bounds, (values, se), self.f_pvalue)

    def to_frame(self) -> pd.DataFrame:
        """Return the statistics as one row; ``effects.to_frame()`` has the periods."""
        names = "fvalue df_num df_denom f_pvalue equiv_f_pvalue tost_pvalue min_range"
        row = {name: getattr(self, name) for name in names.split()}
        low, high = self.equivalence_range
        row |= {"equiv_low": low, "equiv_high": high, "status": self.status}
        return pd.DataFrame([row], index=["pretrend"])

    def _sheet(self) -> Sheet:
        facts = self._facts | {
            "Periods": span(self.periods),
            "Estimates": "leave one period out" if self.loo else "in sample",
            "Equivalence range": range_text(self.equivalence_range),
            "Minimum range": f"+/- {figure(self.min_range)}",
        }
        results = {
            f"F({self.df_num}, {self.df_denom})": figure(self.fvalue),
            "F p-value": probability(self.f_pvalue),
            "Equivalence F p-value": probability(self.equiv_f_pvalue),
            "TOST p-value": probability(self.tost_pvalue),
        } | inference_facts(self._options, self._names)
        notes = [self.verdict, *self.notes]
        return Sheet("Test for No Pretrend", (facts, results), [self._errors.block()], notes)

    def _chart(self) -> Chart:
        frame, aside = tost_intervals(self._errors.frame(), self._options.variance.alpha)
        p, ends = {"F test": self.f_pvalue, "TOST": self.tost_pvalue}, self.equivalence_range
        draw = partial(plots.verdicts.pretrend, ends=ends, least=self.min_range, p=p)
        what = f"Prediction error in {self._names.outcome}"
        return Chart(frame, draw, "Period relative to onset", what, aside)


def pretrend_test(
    fit: Fit, periods: Periods, loo: bool, threshold: Threshold, kappa: float, proportion: float
) -> PretrendTest:
    """Estimate each period before onset, and test them jointly."""
    loo, kappa = flag("loo", loo), number("kappa", kappa)
    bounds, options = equivalence_range(fit, threshold), fit.options
    asked, times = _window(fit, periods, proportion)
    cells = timed_cells(fit, "onset") & np.isin(fit.panel.onset, times)
    in_sample, _ = by_event_time(fit, "onset", cells)
    tested = options.variance.vartype is not None
    if tested:  # refitting for periods that cannot be tested would only cost time
        n = _pieces(fit, support.averaged(in_sample, fit.cluster))
        if n < 2:
            raise one_cluster("pretrend", fit)
        times = times[-(n - 1) :]
    if loo:
        estimates, notes = _leave_one_out(fit, times)
    else:
        estimates, notes = fit.estimate(in_sample)[0], []
    q = min(len(times), len(estimates.values))
    while tested and not _testable(fit, estimates.take(np.arange(-q, 0))):
        q -= 1
        if q == 0 and min(estimates.clusters.count[-1], estimates.controls.count[-1]) < 2:
            raise one_cluster("pretrend", fit, estimates)
        if q == 0:
            raise PanelError(
                "The pretrend test has nothing to test: the residuals before onset do not vary, "
                "as happens when each treated unit has a single untreated period."
            )
    estimates, times = estimates.take(np.arange(-q, 0)), times[-q:]
    if options.variance.drawn and options.variance.nboots < _DRAWS_A_PERIOD * q:
        text = (
            f"With {options.variance.nboots} draws for {counted(q, 'period')}, the F test rejects "
            f"too often. Raise nboots to {_DRAWS_A_PERIOD * asked} or more, or test fewer periods."
        )
        notes.append(Note(text, InferenceWarning))
    if q < asked:
        limit = "draws" if options.variance.drawn and options.variance.nboots <= q + 1 else "data"
        text = (
            f"The {limit} support a test of only {q} of the {counted(asked, 'period')} before "
            f"onset, so it is narrowed to periods {times[0]} to {times[-1]}."
        )
        notes.append(Note(text, InferenceWarning))
    if thin(fit, estimates).any():
        text = "Some periods rest on few clusters, so the p-values are rough."
        notes.append(Note(text, InferenceWarning))
    if not loo:
        notes.append(Note("In-sample residuals are shrunk toward zero, which flatters the TOST."))
    about = About("Prediction errors before onset", fit.panel.names, "onset")
    errors = Labelled(pd.Index(times, name="onset"), estimates, options, about)
    n = _size(fit, estimates)
    return PretrendTest(fit, announce(notes), errors, n, bounds, kappa, loo)


def read_periods(periods: int | tuple[int, int]) -> tuple[int, int]:
    """Return the first and last event time of a count back from onset, or of a pair."""
    pair = isinstance(periods, tuple | list | np.ndarray)
    first, last = window("periods", periods) if pair else (1 - whole("periods", periods, 1), 0)
    if last > 0:
        raise PanelError(f"periods must end by 0, the last period before onset, not at {last}.")
    return first, last


def _window(fit: Fit, periods: Periods, proportion: float) -> tuple[int, Ints]:
    """Return how many periods were asked for, and those of them that can be tested."""
    share = number("proportion", proportion, 0, np.nextafter(1, 2), closed=True)
    onset = event_grid(fit, "onset")[timed_cells(fit, "onset")]
    times, count = np.unique(onset.astype(np.intp), return_counts=True)
    before = times[times <= 0]
    if len(before) < 2:
        raise PanelError(
            f"The pretrend test needs at least two periods before onset, and there "
            f"{'is one' if len(before) else 'are none'}."
        )
    if periods is None:
        chosen = before[count[times <= 0] >= share * count.max()]
        asked = min(len(chosen), len(before) - 1)
    else:
        first, last = read_periods(periods)
        chosen, asked = before[(before >= first) & (before <= last)], last - first + 1
    # A unit's residuals sum to zero, so all the periods together would have a singular covariance.
    chosen = chosen[1:] if len(chosen) == len(before) else chosen
    if not len(chosen):
        raise PanelError(
            f"None of the periods before onset ({before[0]} to {before[-1]}) is selected. Change "
            "periods, or lower proportion."
        )
    return asked, chosen


def _leave_one_out(fit: Fit, times: Ints) -> tuple[Estimates, list[Note]]:
    """Predict each period without its cells, going back from onset for as long as possible."""
    parts: list[Estimates] = []
    penalised = unconverged = dropped = 0
    for time in times[::-1].tolist():
        try:
            held = HeldOut(fit, "pretrend", "onset", time, time)
        except PanelError:
            if not parts:
                raise
            break
        refit = held.refit
        parts.insert(0, refit.estimate(average(refit.panel, held.cells))[0])
        penalised += refit.solution.rung > 0
        unconverged += refit.tally.unconverged + (not refit.solution.converged)
        dropped = max(dropped, len(fit.panel.units) - len(refit.panel.units))
    notes = []
    if dropped:
        notes.append(
            Note(f"The sample rules leave up to {counted(dropped, 'unit')} out of a refit.")
        )
    if penalised:
        text = f"{penalised} of the {len(parts)} pretrend refits needed a ridge penalty."
        notes.append(Note(text, IdentificationWarning))
    if unconverged:
        text = f"{unconverged:,} of the pretrend refits and their draws did not converge."
        notes.append(Note(f"{text} Raise max_iter, or simplify the model.", ConvergenceWarning))
    return Estimates.join(parts), notes


def _pieces(fit: Fit, clusters: support.Clusters) -> int:
    """Return the number of independent pieces, which limits the covariance's rank."""
    parametric = fit.options.variance.vartype == "parametric"
    return fit.tally.lenders if parametric else int(clusters.count.max())


def _size(fit: Fit, estimates: Estimates) -> int:
    """Return ``n`` of the F statistic.

    The paper's is the largest count. A unit with several spells adds to that but not to what is
    known of the covariance, so the count stands only while the test's size stays near its level.
    """
    q, n = len(estimates.values), int(estimates.count.max())
    pieces = _pieces(fit, estimates.clusters)
    if fit.clustered or fit.options.variance.vartype == "parametric" or pieces <= q:
        return pieces
    critical = fdtri(q, n - q, 1 - _NOMINAL_SIZE) * (n - 1) / (n - q)
    size = fdtrc(q, pieces - q, critical * (pieces - q) / (pieces - 1))
    return n if size <= _TOLERATED_SIZE else pieces


def _testable(fit: Fit, estimates: Estimates) -> bool:
    enough = len(estimates.values) < _pieces(fit, estimates.clusters)
    noisy = (estimates.spread.se > 1e-9 * fit.problem.scale).all()
    return bool(
        enough and noisy and quadratic_form(estimates.values, estimates.spread.root) is not None
    )
