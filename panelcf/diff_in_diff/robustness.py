"""A fit beside the difference-in-differences estimators, on the same rows and resamples."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from panelcf._utils.arguments import string_like
from panelcf._utils.arrays import Floats
from panelcf._utils.parallel import single_threaded_blas
from panelcf._utils.text import counted, listed
from panelcf.diff_in_diff import averages
from panelcf.diff_in_diff.design import Design, DidOptions, NotApplicable, read_control, read_window
from panelcf.diff_in_diff.estimates import DidEstimates, DidSettings
from panelcf.diff_in_diff.registry import ESTIMATORS, fit_estimator
from panelcf.diff_in_diff.results import DidResults
from panelcf.diff_in_diff.sample import row_reasons
from panelcf.effects.charts import observed_window
from panelcf.effects.estimates import LabelledEstimates, inference_header, variable_header
from panelcf.effects.overlay import overlay_chart
from panelcf.errors import DroppedDataWarning, Note, PanelError, announce
from panelcf.fitting.fit import Fit
from panelcf.formula.build import ModelData
from panelcf.inference.analytic import AnalyticVariance
from panelcf.inference.base import Variance
from panelcf.inference.bootstrap_jackknife import BootstrapVariance
from panelcf.inference.clustering import Clustering
from panelcf.inference.sampling_distribution import SamplingDistribution
from panelcf.plots.chart import Chart, PeriodRange
from panelcf.sample.estimands import att, ratio
from panelcf.tables.formats import format_number, format_pvalue
from panelcf.tables.printable import Plottable
from panelcf.tables.summary_table import Block, SummaryTable

# A difference that varies by less than this share of the fit's standard error is rounding error.
_IDENTICAL = 1e-7
# By default the plot shows at most so many periods on either side, as each has a mark for every
# estimator.
_MOST_PERIODS = 6


class NoRobustness(PanelError):
    """No estimator can be put beside a fit."""


class Robustness(Plottable):
    """The result of `FectResults.robustness`: a fit compared with the estimators of `did`.

    ``plot()`` overlays their event studies, and takes ``periods``, ``simultaneous`` and ``origin``.

    Attributes
    ----------
    results : dict of str to DidResults
        The result of each estimator that applies, on the same rows as the fit.
    skipped : dict of str to str
        The reason why each remaining estimator does not apply.
    pvalues : Series
        For each estimator, the p-value for the null that its ATT has the same expectation as the
        fit's. It is NaN if the two estimators are identical.
    notes : tuple of str
        The notes printed below the summary table.
    """

    _PLOT = "robustness"

    def __init__(
        self,
        source: ModelData,
        fit: Fit,
        params: LabelledEstimates,
        study: LabelledEstimates | None,
        found: dict[str, DidEstimates],
        skipped: dict[str, str],
    ) -> None:
        self._fit_key, self._fit_title, self._study = fit.method, fit.title, study
        self._params, self._found, self.skipped = params.take(np.array([0])), found, skipped
        notes = _design_notes(fit, found)
        paired = _paired_fit(fit)
        self._paired = inference_header(paired.options, fit.panel.names)
        if paired is not fit:
            notes.append(
                Note(
                    f'vartype="{fit.variance.name}" cannot be shared with the other estimators, so '
                    "the differences' standard errors come from a bootstrap."
                )
            )
        self._differences = np.array(
            [one.att_average.values[0] - fit.att for one in found.values()]
        )
        self._distribution = _difference_distribution(paired, list(found.values()))
        pvalues = self._distribution.pvalues(self._differences)
        identical = self._distribution.se == 0
        self.pvalues = pd.Series(
            np.where(identical, np.nan, pvalues), self._keys[1:], name="pvalue"
        )
        self.results, remarks = {}, dict[Note, list[str]]()
        for key, one in found.items():
            own = [*one.fit.notes, *one.att_notes()]
            texts = tuple(note.text for note in own)
            self.results[key] = DidResults(source, one, row_reasons(source, one), texts)
            for note in own:
                remarks.setdefault(note, []).append(ESTIMATORS[key].short_title)
        for note, titles in remarks.items():
            # The fit has already warned of the covariates that its effects absorb.
            category = None if note.category is DroppedDataWarning else note.category
            notes.append(Note(f"{', '.join(titles)}: {note.text}", category))
        self.notes = announce(notes)

    @property
    def _keys(self) -> pd.Index:
        return pd.Index([self._fit_key, *self._found], name="estimator")

    def to_frame(self) -> pd.DataFrame:
        """Return each estimator's ATT and its difference from the fit's.

        Returns
        -------
        DataFrame
            One row for the fit, labelled by its method, and one for each estimator. The columns are
            ``estimate``, ``se``, ``difference`` (the estimate minus the fit's) and
            ``difference_se``, which uses the same replications for both estimators.
        """
        estimates = [
            self._params.estimates,
            *(one.params.estimates for one in self._found.values()),
        ]
        own_se = 0.0 if self._params.options.variance.enabled else np.nan
        columns = {
            "estimate": [one.values[0] for one in estimates],
            "se": [one.distribution.se[0] for one in estimates],
            "difference": [0.0, *self._differences],
            "difference_se": [own_se, *self._distribution.se],
        }
        return pd.DataFrame(columns, index=self._keys)

    def as_latex(self) -> str:
        """Return the summary as LaTeX.

        Returns
        -------
        str
            The source of the tables.
        """
        return str(self.summary().as_latex())

    def _summary_table(self) -> SummaryTable:
        frame, names = self.to_frame(), self._params.metadata.names
        enabled = self._params.options.variance.enabled
        size = float(frame["se"].min()) if enabled else np.nan
        number = partial(format_number, precision=size)
        rows, targets = [], [[self._fit_title, "treated observations", "untreated observations"]]
        counts = [int(self._params.estimates.count[0])]
        for one in self._found.values():
            title = ESTIMATORS[one.estimator].short_title
            targets.append([title, one.fit.target, one.fit.settings["Controls"]])
            counts.append(int(one.params.estimates.count[0]))
        for (title, _, _), (key, row) in zip(targets, frame.iterrows(), strict=True):
            cells = (
                [number(row["estimate"]), number(row["se"])]
                if enabled
                else [number(row["estimate"])]
            )
            if key == self._fit_key:
                cells += [""] * (3 if enabled else 1)
            else:
                test = [number(row["difference_se"]), format_pvalue(self.pvalues[str(key)])]
                cells += [number(row["difference"]), *test * enabled]
            rows.append([title, *cells])
        header = ["ATT", "std err", "difference", "std err", "p-value"]
        targets = [[*row, f"{count:,}"] for row, count in zip(targets, counts, strict=True)]
        blocks = [
            Block(["", *(header if enabled else ["ATT", "difference"])], rows),
            Block(["", "averages over", "controls", "obs"], targets, left=(0, 1, 2)),
        ]
        by_reason: dict[str, list[str]] = {}
        for name, why in self.skipped.items():
            by_reason.setdefault(why, []).append(ESTIMATORS[name].short_title)
        left_out = [
            f"Left out: {', '.join(titles)}, as {why.replace('it', 'each', len(titles) > 1)}."
            for why, titles in by_reason.items()
        ]
        errors = [
            "The standard error of each difference uses the same replications for both estimators. "
            "The other estimators' own standard errors are analytic and clustered."
        ] * enabled
        facts = variable_header(names) | {"Method": self._fit_title}, self._paired
        notes = [self.verdict, *left_out, *self.notes, *errors]
        return SummaryTable("Robustness to the Estimator", facts, blocks, notes)

    @property
    def verdict(self) -> str:
        """Which estimators differ significantly from the fit, in words."""
        alpha, tested = self._params.options.variance.alpha, self.pvalues.dropna()
        legend = f"A difference is that estimator's ATT less {self._fit_title}'s."
        if tested.empty:
            return f"{legend} None has a standard error."
        apart = [ESTIMATORS[str(key)].short_title for key in tested.index[tested < alpha]]
        if not apart:
            return f"{legend} None is significant at {alpha * 100:g}%."
        return (
            f"{legend} It is significant at {alpha * 100:g}% for {', '.join(apart)}. Estimators "
            "differ if trends before onset are not parallel, since they use different base "
            "periods, or if effects vary and they average over different observations."
        )

    def _chart(
        self, *, periods: PeriodRange = None, simultaneous: bool = False, origin: int = 1
    ) -> Chart:
        if self._study is None:
            raise PanelError("No treatment spell starts within the sample, so there is no onset.")
        studies = {self._fit_title: self._study}
        for key, one in self._found.items():
            if (one.fit.comparisons.event_time > 0).any():
                studies[ESTIMATORS[key].short_title] = one.event_study()
        if periods is None:
            first, last = observed_window(self._study.with_origin(origin))
            periods = max(first, origin - _MOST_PERIODS), min(last, origin + _MOST_PERIODS - 1)
        return overlay_chart(studies, periods, simultaneous, origin)


def robustness(
    source: ModelData,
    fit: Fit,
    params: LabelledEstimates,
    study: LabelledEstimates | None,
    *,
    estimators: Sequence[str] | str | None,
    control: str | None,
    window: object,
) -> Robustness:
    """Fit each estimator to the fit's rows. ``params`` and ``study`` are the fit's own."""
    asked = (
        [estimators] if isinstance(estimators, str) or not np.iterable(estimators) else estimators
    )
    keys = (
        list(ESTIMATORS)
        if estimators is None
        else [string_like("Each of estimators", key, list(ESTIMATORS)) for key in asked]
    )
    if not keys:
        raise PanelError(f"estimators is empty. Choose from {listed(ESTIMATORS, 9)}.")
    own = {}
    if control is not None:
        own["cs"] = DidOptions(control=read_control(control))
    if window is not None:
        own["stacked"] = DidOptions(window=read_window(window))
    for key, option in (("cs", "control"), ("stacked", "window")):
        if key in own and key not in keys:
            raise PanelError(f'{option} is for "{key}", which is not among the estimators.')
    if source.not_nested_reason:
        raise NoRobustness(
            f"{source.not_nested_reason}. The other estimators compare changes within units, so "
            "fit again with clusters that nest units."
        )
    variance, anticipation = fit.options.variance, fit.options.anticipation
    if variance.enabled:
        variance = replace(variance, kind=AnalyticVariance, ci_method="normal")
    settings = DidSettings(
        replace(variance, parametric_available=False), fit.options.seed, anticipation
    )
    design, found, skipped = Design(fit.panel, fit.clustering, anticipation), {}, {}
    with single_threaded_blas():
        for key in dict.fromkeys(keys):
            options = own.get(key, DidOptions())
            try:
                did_fit = fit_estimator(key, design, options)
            except NotApplicable as refusal:
                skipped[key] = refusal.reason
            else:
                found[key] = DidEstimates(key, design, options, did_fit, settings)
        if not found:
            reasons = " ".join(f'"{key}": {why}.' for key, why in skipped.items())
            raise NoRobustness(f"None of the estimators applies. {reasons}")
        return Robustness(source, fit, params, study, found, skipped)


def _design_notes(fit: Fit, found: dict[str, DidEstimates]) -> list[Note]:
    """Say where the other estimators cannot follow the fit."""
    panel, texts = fit.panel, []
    if panel.respondents is not None:
        texts.append(
            "The other estimators use the means of each unit and period, weighted by its total "
            "weight."
        )
    elif not np.array_equal(np.asarray(panel.fit_weight), np.asarray(panel.agg_weight)):
        which = "fit" if panel.agg_weight is None else "averaging"
        texts.append(f"The other estimators have one set of weights, and use the {which} weights.")
    if len(panel.x) and "cs" in found:
        texts.append(
            "Callaway-Sant'Anna adjusts for the covariates' levels before onset, and the others "
            "for their changes."
        )
    if fit.sample.rules.log_link:
        texts.append(
            "All effects are in the outcome's units. The other estimators assume parallel trends "
            "in levels, not in logs, and take no exposure."
        )
    if removed := fit.options.rules.carryover_rm:
        texts.append(f"Only {fit.title} excludes {counted(removed, 'period')} after each exit.")
    return [Note(text) for text in texts]


def _paired_fit(fit: Fit) -> Fit:
    """Return the fit under a variance whose replicates other estimators can share."""
    if fit.variance.reweights_clusters or not fit.options.variance.enabled:
        return fit
    variance = replace(fit.options.variance, kind=BootstrapVariance, ci_method="normal")
    options = replace(fit.options, variance=variance)
    return Fit(fit.sample, fit.method, fit.estimator, fit.solution, options, fit.dimensions)


def _difference_distribution(fit: Fit, others: list[DidEstimates]) -> SamplingDistribution:
    """Return the distribution of each estimator's ATT less the fit's, under the fit's resamples."""
    (own,) = fit.estimate(att(fit.sample))
    ours = own.distribution.take(np.zeros(len(others), dtype=np.intp))
    if not len(ours.draws):
        return ours
    theirs = np.column_stack([_replicates(fit.variance, one) for one in others])
    lacking = np.array([np.isnan(one.params.estimates.distribution.se[0]) for one in others])
    df = np.array([one.params.estimates.distribution.dof.df[0] for one in others])
    dof = replace(ours.dof, df=np.minimum(ours.dof.df, df))
    found = replace(ours, draws=theirs - ours.draws, jackknife=ours.jackknife[:0], dof=dof)
    identical = found.se < _IDENTICAL * ours.se
    return replace(found, draws=np.where(identical, 0, found.draws)).without(lacking)


def _replicates(variance: Variance, other: DidEstimates) -> Floats:
    """Return how an estimator's ATT moves in each of a variance's replicates.

    It moves by its clusters' influences, times their copies. Each side's sum is divided by that
    side's weight in the resample, as a refit would divide it. That makes the replicate of a single
    2x2 comparison exact, where the first order alone would add noise to the difference.
    """
    design, fit, average = other.design, other.fit, other.att_average
    if not variance.refits:
        return average.influence[:, 0]
    if not design.clusters_are_units:  # a cluster can hold both sides
        design = replace(design, clustering=Clustering.of(np.arange(len(design.panel.units))))
        fit = fit_estimator(other.estimator, design, other.options)
        average = averages.att(fit)
    influence, treated = (
        one[design.clustering.codes, 0] for one in (average.influence, average.treated)
    )
    on_treated = influence * (treated > 0)
    control = (design.weight * fit.used).sum(axis=1) * (treated == 0)
    by_unit = np.column_stack([on_treated, treated, influence - on_treated, control])
    columns = other.design.by_cluster @ by_unit
    totals, whole = variance.resampled_totals(columns).T, columns.sum(axis=0)
    moved = ratio(totals[0] - whole[0], totals[1])
    if whole[3]:
        # A treated cluster that is also a control can stand in for a draw that lacks the others.
        moved += np.nan_to_num(ratio(totals[2] - whole[2], totals[3] / whole[3]))
    return moved
