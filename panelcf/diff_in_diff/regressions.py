"""The event studies that are regressions: two-way fixed effects, and Sun and Abraham (2021).

Each regresses the outcome on indicators, covariates, and unit, period and absorbed effects.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf.data.panel import NO_EVENT
from panelcf.diff_in_diff.comparisons import Comparisons, DidFit
from panelcf.diff_in_diff.covariates import dropped_covariate_notes, slope_influence
from panelcf.diff_in_diff.design import Design, DidOptions, NotApplicable
from panelcf.errors import IdentificationWarning, Note
from panelcf.inference.clustering import small_sample_factor
from panelcf.inference.effective_clusters import ClusterCounts
from panelcf.optimize.absorb import AbsorbedEffects, Absorber
from panelcf.optimize.least_squares import AdditiveRegression


def fit_twfe(design: Design, options: DidOptions) -> DidFit:
    """Regress on the treatment for the ATT, and on indicators of event time for the event study.

    Treated cells of a spell whose onset is unknown share one more indicator. Every event time has
    its own, so a window only selects among them.
    """
    panel, observed = design.panel, design.observed
    treated, onset = observed & panel.treated, panel.onset
    anticipating = (
        ~design.unswitched & (panel.upcoming >= 0)[:, None] & (panel.adoption < 0)[:, None]
    )
    if anticipating.any():  # their onset comes after the last period
        onset = np.where(anticipating, panel.position + 1 - panel.upcoming[:, None], onset)
    static = _Regression.fit(design, observed, np.where(treated, 0, -1)) if treated.any() else None
    if static is None or not static.identified[0]:
        raise NotApplicable(
            "twfe",
            "it needs a treatment that varies beyond the fixed effects",
            "Check that some units are untreated while others are treated.",
        )
    timed = observed & (onset != NO_EVENT) & (onset != -design.anticipation)
    times, codes = np.unique(onset[timed], return_inverse=True)
    code = np.where(treated, len(times), -1)
    code[timed], notes = codes, list(dropped_covariate_notes(design, static.covariates))
    dynamic = _Regression.fit(design, observed, code)
    if len(times) and not dynamic.identified[: len(times)].any():
        # Event time is then the period less a constant of the unit, so a trend in it is absorbed.
        code[code == 0] = -1
        dynamic = _Regression.fit(design, observed, code)
        text = (
            "These data cannot distinguish a trend in event time from the fixed effects, as when "
            "there are no never-treated units. So the event study also normalises event time "
            f"{times[0]} to zero."
        )
        notes.append(Note(text, IdentificationWarning))
    shown = np.flatnonzero(dynamic.identified[: len(times)] & options.within(times))
    if options.window is not None and not (times[shown] > 0).any():
        raise design.nothing_to_compare("twfe", options, "")
    switchers = treated & (observed & ~treated).any(axis=1, keepdims=True)
    controls = design.by_cluster @ (design.weight * ~treated).sum(axis=1, keepdims=True)
    counts = ClusterCounts.from_weights(controls)
    att = static.comparisons(np.array([0]), event_time=np.array([1]), controls=counts)
    # A unit that is always treated is in the regression, but shows nothing about the effect.
    weight = design.by_cluster @ (design.weight * switchers).sum(axis=1, keepdims=True)
    return DidFit(
        comparisons=dynamic.comparisons(shown, times[shown], counts.take(0 * shown)),
        static=replace(att, treated=sparse.csc_array(weight)),
        used=observed,
        target="treated obs., unequally",
        settings={"Controls": "all other units"},
        notes=tuple(notes),
    )


def fit_sun_abraham(design: Design, options: DidOptions) -> DidFit:
    """Regress on an indicator for each cohort in each period but its base.

    The controls are the never-treated or, if there is none, the last cohort before its onset.
    """
    design.require_staggered("sa")
    cohorts, controls, notes = list(design.cohorts()), design.never_treated, []
    used = design.observed & ~design.initially_treated[:, None]
    if cohorts and not controls.any():
        last = cohorts.pop()
        controls, used = last.units, used & design.unswitched[last.units.argmax()]
        text = (
            "No unit is never treated, so the controls are the last cohort, and the periods from "
            f"its onset{' or anticipation' * bool(design.anticipation)} on are left out."
        )
        notes.append(Note(text))
    used &= ~controls[:, None] | design.unswitched
    cohorts = [cohort for cohort in cohorts if not (cohort.units & controls).any()]
    n_periods, code = len(design.panel.periods), np.full(used.shape, -1)
    for at, cohort in enumerate(cohorts):
        code[cohort.units] = at * n_periods + np.arange(n_periods)
        if cohort.base >= 0:
            code[cohort.units, cohort.base] = -1
    cells, code[used & (code >= 0)] = np.unique(code[used & (code >= 0)], return_inverse=True)
    start = np.array([cohort.start for cohort in cohorts], dtype=np.intp)[cells // n_periods]
    period = cells % n_periods
    times = design.panel.position[period] - start + 1
    regression = _Regression.fit(design, used, code) if len(cells) else None
    if (
        regression is None
        or not (shown := regression.identified & options.within(times))[times > 0].any()
    ):
        if regression is not None and design.panel.absorbed and not regression.identified.any():
            reason = "it finds every cohort's effect absorbed by the fixed effects"
            raise NotApplicable("sa", reason, 'Use fewer effects after "|", or fect().')
        raise design.nothing_to_compare("sa", options, "Try fect().")
    by_period = design.by_cluster @ (design.weight * used * controls[:, None])
    which = np.flatnonzero(shown)
    counts = ClusterCounts.from_weights(by_period).take(period[which])
    comparisons = regression.comparisons(which, times[which], counts)
    # A cohort none of whose coefficients is identified has no influence on the others'.
    lost = np.setdiff1d(start, start[regression.identified])
    used &= ~np.isin(design.first_switch, lost)[:, None]
    return DidFit(
        comparisons=replace(comparisons, cohort=start[which], period=period[which]),
        used=used,
        target=options.describe("treated observations"),
        groupings=("cohort", "time"),
        settings={"Controls": "never treated" if design.never_treated.any() else "last cohort"},
        notes=(*notes, *dropped_covariate_notes(design, regression.covariates)),
    )


@dataclass(frozen=True)
class _Regression:
    """The coefficients of K indicators.

    Attributes
    ----------
    coefficients, identified, count : (K,)
    influence : (clusters, K)
    treated : sparse (clusters, K)
        The weight of each indicator's cells.
    covariates : (k,)
        Those that the rest do not absorb.
    correction : float
        The small-sample factor of fixest and reghdfe on the variance.
    """

    coefficients: Floats
    identified: Bools
    count: Ints
    influence: Floats
    treated: sparse.csc_array
    covariates: Ints
    correction: float

    @classmethod
    def fit(cls, design: Design, used: Bools, code: Ints) -> "_Regression":
        """Fit these (N, T) cells, each of which has the ``code`` of its indicator, or -1."""
        panel, units, periods = design.panel.keep(used)
        grid, (n, t) = np.ix_(units, periods), panel.y.shape
        weight, code = (design.weight * used)[grid], np.where(used, code, -1)[grid].ravel()
        weight, k = weight / weight[weight > 0].mean(), int(code.max()) + 1
        cells = np.flatnonzero(code >= 0)
        starts = np.append(0, np.cumsum(code >= 0))
        indicators = sparse.csr_array((np.ones(len(cells)), code[cells], starts), (n * t, k))
        by_period = sparse.csr_array(
            (np.ones(n * t), np.tile(np.arange(t), n), np.arange(n * t + 1))
        )
        blocks, own = [indicators, by_period], np.ones((t, 1))
        if panel.absorbed is not None:
            blocks, own = [*blocks, panel.absorbed.design], np.hstack([own, panel.absorbed.trends])
        columns = sparse.csr_array(sparse.hstack(blocks, format="csr"))
        effects = Absorber(weight, AbsorbedEffects(own, columns))
        regression = AdditiveRegression(effects, weight, panel.x, rounding=panel.rounding)

        def coefficients(z: Floats) -> Floats:
            return effects.regression.solve(weight * z)[0][:k]

        y = panel.y - np.vdot(weight, panel.y) / weight.sum()
        slopes = regression.slopes(weight * y)
        y -= np.tensordot(slopes, panel.x[regression.kept], 1)
        fitted, unit_effects = effects.regression.solve(weight * y)
        residual = y - effects.regression.predict(fitted, unit_effects)
        on_covariates = np.array([coefficients(panel.x[j]) for j in regression.kept]).reshape(-1, k)
        # A coefficient is identified if a fit to the columns' own combination gives it back.
        truth = np.random.default_rng(0).normal(size=columns.shape[1])
        generic = np.asarray(columns @ truth).reshape(n, t)
        identified = np.abs(coefficients(generic) - truth[:k]) < 1e-6

        layout = (weight * residual).ravel(), np.arange(n * t), np.arange(n + 1) * t
        scores = sparse.csr_array(layout) @ columns
        by_unit = scores @ effects.regression.inverse(np.eye(columns.shape[1], k) * identified)
        if len(slopes):
            by_unit -= slope_influence(regression, residual) @ on_covariates
        cluster = design.clustering.codes[units]
        treated = weight.ravel()[cells], (cluster[cells // t], code[cells])
        rows, clusters = np.count_nonzero(weight), np.count_nonzero(np.bincount(cluster))
        # The clusters nest the units, whose effects therefore cost only a constant.
        parameters = effects.regression.rank + len(slopes) + 1 + n * (own.shape[1] - 1)
        return cls(
            coefficients=fitted[:k],
            identified=identified,
            count=np.bincount(code[cells], design.n_rows[grid].ravel()[cells], k).astype(np.intp),
            influence=design.by_cluster[:, units] @ by_unit,
            treated=sparse.csc_array(treated, (design.clustering.size, k)),
            covariates=regression.kept,
            correction=small_sample_factor(int(rows), parameters, int(clusters)),
        )

    def comparisons(self, which: Ints, event_time: Ints, controls: ClusterCounts) -> Comparisons:
        """Return some of the coefficients."""
        return Comparisons(
            cohort=np.full(len(which), -1),
            period=np.full(len(which), -1),
            event_time=event_time,
            estimate=self.coefficients[which],
            influence=self.influence[:, which],
            treated=self.treated[:, which],
            emphasis=np.ones(len(which)),
            count=self.count[which],
            controls=controls,
            correction=self.correction,
        )
