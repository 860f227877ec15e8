"""The methods of `FectResults` that test the model's assumptions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

from numpy.typing import ArrayLike

from panelcf._utils.arguments import int_like
from panelcf.diagnostics import permutation, placebo_carryover, pretrend
from panelcf.diagnostics.base import Threshold, equivalence_range, tested_scale
from panelcf.diagnostics.conformal import ConformalTest
from panelcf.diagnostics.diagnose import Diagnosis
from panelcf.diagnostics.leave_one_out import LeaveOneOut
from panelcf.diagnostics.next_fit import next_fit
from panelcf.diagnostics.sensitivity import sensitivity
from panelcf.diff_in_diff.robustness import Robustness, robustness
from panelcf.effects.hypothesis_tests import require_se
from panelcf.effects.observations import Where, select
from panelcf.results.attributes import FitAttributes
from panelcf.sensitivity.results import Sensitivity


class DiagnosticMethods(FitAttributes):
    """A base of `FectResults`, which holds one topic of its public methods."""

    def diagnose(
        self,
        *,
        placebo_periods: int = 3,
        pretrend_periods: pretrend.Periods = None,
        carryover_periods: int = 3,
        threshold: Threshold = None,
        where: Where | None = None,
        scale: str | None = None,
    ) -> Diagnosis:
        """Run the placebo, pretrend and carryover tests that apply, and state one conclusion.

        The conclusion rests on p-values that are adjusted for multiple testing. The fit must have
        standard errors.

        Parameters
        ----------
        placebo_periods : int, default 3
            The ``periods`` of `placebo_test`.
        pretrend_periods : int or (int, int), optional
            The ``periods`` of `pretrend_test`.
        carryover_periods : int, default 3
            The ``periods`` of `carryover_test`.
        threshold : float or (float, float), optional
            The equivalence range, as in `placebo_test`.
        where : array_like of bool or callable, optional
            A subgroup to test, as in `placebo_test`.
        scale : {"level", "proportional"}, optional
            The scale of the estimates and of ``threshold``, as in `placebo_test`.

        Returns
        -------
        Diagnosis
            The tests. Its ``conclusion`` says whether there is evidence against the model, and what
            to do next.

        References
        ----------
        Liu, L., Wang, Y. and Xu, Y. (2024). A practical guide to counterfactual estimators for
        causal inference with time-series cross-sectional data. *American Journal of Political
        Science*, 68(1), 160-176.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("castle")
        >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
        >>> diagnosis = res.diagnose()
        >>> list(diagnosis.tests)  # no law is repealed, so there is no carryover test
        ['placebo', 'pretrend']
        """
        require_se(self._fit.options, "diagnose()")
        # A mistake in an argument must not pass for a test that does not apply.
        equivalence_range(self._fit, threshold, tested_scale(self._fit, scale))
        int_like("placebo_periods", placebo_periods, 1)
        int_like("carryover_periods", carryover_periods, 1)
        if pretrend_periods is not None:
            pretrend.read_periods(self._fit, pretrend_periods)
        rows = select(self._source, self._fit, where)
        shared: dict[str, Any] = {"threshold": threshold, "where": rows, "scale": scale}
        return Diagnosis(
            self._fit,
            {
                "placebo": partial(self.placebo_test, placebo_periods, **shared),
                "pretrend": partial(self.pretrend_test, pretrend_periods, **shared),
                "carryover": partial(self.carryover_test, carryover_periods, **shared),
            },
            rows,
            partial(next_fit, self._source, self._fit, self._analysis.call),
        )

    def placebo_test(
        self,
        periods: int = 3,
        threshold: Threshold = None,
        *,
        where: Where | None = None,
        scale: str | None = None,
    ) -> placebo_carryover.HoldoutTest:
        """Test for an effect in the last periods before onset, where there should be none.

        The model is refitted without those periods, and their mean prediction error is tested
        twice: against zero, and for equivalence to zero by two one-sided tests (TOST).

        Parameters
        ----------
        periods : int, default 3
            The number of periods to hold out before each onset. With ``anticipation=k``, they are
            the periods before those k.
        threshold : float or (float, float), optional
            The equivalence range, as a half-width or as its two ends. The default half-width is
            0.36 residual standard deviations of the two-way fixed effects fit, including any fixed
            effects after ``|``. On the proportional scale, the residuals are relative to the fitted
            values.
        where : array_like of bool or callable, optional
            A subgroup to test, as in `effects`. The periods are still held out for all units.
        scale : {"level", "proportional"}, optional
            The scale of the estimate and of ``threshold``. The default is as in `effects`.

        Returns
        -------
        HoldoutTest
            The placebo estimate, with its standard error and both p-values.

        References
        ----------
        Liu, L., Wang, Y. and Xu, Y. (2024). A practical guide to counterfactual estimators for
        causal inference with time-series cross-sectional data. *American Journal of Political
        Science*, 68(1), 160-176.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("castle")
        >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
        >>> res.placebo_test(periods=3).to_frame()[["estimate", "se", "pvalue"]].round(3)
                 estimate     se  pvalue
        placebo     0.028  0.053   0.599
        """
        compute = partial(placebo_carryover.placebo_test, self._fit)
        rows = select(self._source, self._fit, where)
        return self._analysis.cached(
            "placebo",
            compute,
            periods=periods,
            threshold=threshold,
            where=rows,
            scale=tested_scale(self._fit, scale),
        )

    def carryover_test(
        self,
        periods: int = 3,
        threshold: Threshold = None,
        *,
        where: Where | None = None,
        scale: str | None = None,
    ) -> placebo_carryover.HoldoutTest:
        """Test whether the effect persists in the first periods after treatment ends.

        The model is refitted without those periods, and their mean prediction error is tested as in
        `placebo_test`. Some units must leave treatment within the sample.

        Parameters
        ----------
        periods : int, default 3
            The number of periods to hold out after each exit. With ``carryover_rm=k``, they are the
            periods after those k.
        threshold : float or (float, float), optional
            The equivalence range, as in `placebo_test`.
        where : array_like of bool or callable, optional
            A subgroup to test, as in `placebo_test`.
        scale : {"level", "proportional"}, optional
            The scale of the estimates and of ``threshold``, as in `placebo_test`.

        Returns
        -------
        HoldoutTest
            The estimated carryover effect, with its standard error and both p-values.

        References
        ----------
        Liu, L., Wang, Y. and Xu, Y. (2024). A practical guide to counterfactual estimators for
        causal inference with time-series cross-sectional data. *American Journal of Political
        Science*, 68(1), 160-176.

        Examples
        --------
        In this simulated panel, the effect ends when the treatment does:

        >>> import panelcf
        >>> data = panelcf.datasets.simulate("reversals", n_units=100)
        >>> model = panelcf.Fect("y ~ d + x1 + x2", data, ["unit", "time"])
        >>> res = model.fit("ife", r=2, vartype="analytic")
        >>> res.carryover_test(periods=1).to_frame()[["estimate", "se", "pvalue"]].round(2)
                   estimate    se  pvalue
        carryover      0.07  0.47    0.88
        """
        compute = partial(placebo_carryover.carryover_test, self._fit)
        rows = select(self._source, self._fit, where)
        return self._analysis.cached(
            "carryover",
            compute,
            periods=periods,
            threshold=threshold,
            where=rows,
            scale=tested_scale(self._fit, scale),
        )

    def pretrend_test(
        self,
        periods: pretrend.Periods = None,
        loo: bool = True,
        threshold: Threshold = None,
        kappa: float = 0.6,
        proportion: float = 0.3,
        *,
        where: Where | None = None,
        scale: str | None = None,
    ) -> pretrend.PretrendTest:
        """Test for pre-trends: that the average effects before onset are all zero.

        It gives a joint F test, equivalence tests and a test for a linear trend.

        Parameters
        ----------
        periods : int or (int, int), optional
            The periods to test: a number of periods before onset (or before any anticipation), or
            the first and last event time. A window that is too long for the number of treated units
            is shortened, with a warning. By default the window is shortened until the F test's
            denominator degrees of freedom are at least the number of periods tested. With fewer,
            the test has almost no power. The test for a linear trend uses the window that is given,
            and by default every period before onset.
        loo : bool, default True
            Whether to predict each period from a refit that leaves it out. False uses in-sample
            residuals.
        threshold : float or (float, float), optional
            The equivalence range, as in `placebo_test`.
        kappa : float, default 0.6
            The margin of the equivalence F test. Its null is that the averages are jointly further
            than ``kappa`` from zero, in standardised units.
        proportion : float, default 0.3
            If ``periods`` is not given, a period is tested only if its number of observations is at
            least this fraction of the largest such number.
        where : array_like of bool or callable, optional
            A subgroup to test, as in `placebo_test`.
        scale : {"level", "proportional"}, optional
            The scale of the estimates and of ``threshold``, as in `placebo_test`.

        Returns
        -------
        PretrendTest
            The tests, and the mean prediction error in each tested period.

        References
        ----------
        Liu, L., Wang, Y. and Xu, Y. (2024). A practical guide to counterfactual estimators for
        causal inference with time-series cross-sectional data. *American Journal of Political
        Science*, 68(1), 160-176.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("castle")
        >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
        >>> test = res.pretrend_test()
        >>> round(test.f_pvalue, 2), round(test.slope_pvalue, 2)
        (0.2, 0.23)
        """
        compute = partial(pretrend.pretrend_test, self._fit)
        return self._analysis.cached(
            "pretrend",
            compute,
            periods=periods,
            loo=loo,
            threshold=threshold,
            kappa=kappa,
            proportion=proportion,
            where=select(self._source, self._fit, where),
            scale=tested_scale(self._fit, scale),
        )

    def permutation_test(
        self,
        permutations: int = 999,
        *,
        across: str = "units",
        block: int | None = None,
        statistic: str = "att",
    ) -> permutation.PermutationTest:
        """Test the sharp null of no effect, by permuting the treatment and refitting.

        Parameters
        ----------
        permutations : int, default 999
            The number of random permutations. If there are no more distinct assignments than this,
            each is fitted once, and the p-value does not depend on the seed.
        across : {"units", "time"}, default "units"
            ``"units"`` reassigns whole treatment paths among units, or among clusters. This test is
            exact if the paths were assigned at random. ``"time"`` reorders blocks of periods, and
            is for models without factors or unit trends.
        block : int, optional
            With ``across="time"``, the number of periods in a block. The default is 2.
        statistic : {"att", "rmspe_ratio"}, default "att"
            ``"att"`` is the absolute value of the ATT. ``"rmspe_ratio"`` is the treated units' root
            mean squared prediction error (RMSPE) after onset divided by that before onset, which
            discounts placebos that the model fits badly.

        Returns
        -------
        PermutationTest
            The p-value and the permutation distribution.

        References
        ----------
        Abadie, A., Diamond, A. and Hainmueller, J. (2010). Synthetic control methods for
        comparative case studies. *Journal of the American Statistical Association*, 105(490),
        493-505.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("prop99")
        >>> res = panelcf.fect("cigsale ~ treated", data, ["state", "year"], "sc", se=False)
        >>> round(res.permutation_test(statistic="rmspe_ratio").pvalue, 3)  # 3 of 39 states
        0.077
        """
        return permutation.permutation_test(
            self._source.panel, self._fit, permutations, across, block, statistic
        )

    def conformal_test(
        self, null: float = 0.0, *, statistic: str = "mean", permutations: str = "moving"
    ) -> ConformalTest:
        """Test a constant effect by conformal inference, and invert the test for an interval.

        It applies to one or more units that start treatment together and stay treated. It permutes
        periods rather than units, so it allows any dependence between units.

        Parameters
        ----------
        null : float, default 0.0
            The effect under the null hypothesis.
        statistic : {"mean", "abs"}, default "mean"
            The absolute value of the mean residual after onset, or the mean of the absolute
            residuals.
        permutations : {"moving", "iid"}, default "moving"
            ``"moving"`` uses cyclic shifts of the periods, which allow serial correlation.
            ``"iid"`` uses random permutations.

        Returns
        -------
        ConformalTest
            The p-value, with methods for the confidence interval and for each treated period.

        References
        ----------
        Chernozhukov, V., Wuthrich, K. and Zhu, Y. (2021). An exact and robust conformal inference
        method for counterfactual and synthetic controls. *Journal of the American Statistical
        Association*, 116(536), 1849-1864.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("prop99")
        >>> res = panelcf.fect("cigsale ~ treated", data, ["state", "year"], "sc", se=False)
        >>> round(res.conformal_test().pvalue, 3)
        0.032
        """
        return ConformalTest(self._fit, null, statistic, permutations)

    def leave_one_out(self) -> LeaveOneOut:
        """Refit without each donor that has weight, to see whether the estimate depends on one.

        It is available for SC, ASC, SDID and gsynth. Each refit estimates all its weights again,
        and gsynth keeps its number of factors.

        Returns
        -------
        LeaveOneOut
            The ATT and the pre-treatment RMSPE without each donor.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("prop99")
        >>> res = panelcf.fect("cigsale ~ treated", data, ["state", "year"], "sc", se=False)
        >>> res.leave_one_out().to_frame().head(2).round(2)
                 weight  estimate  rmspe
        state
        Utah       0.39    -19.14   2.38
        Montana    0.23    -17.97   1.76
        """
        return LeaveOneOut(self._fit)

    def sensitivity(
        self,
        restriction: Literal["relative", "smooth"] = "relative",
        bounds: ArrayLike | None = None,
        placebo_periods: int = 3,
        periods: int | tuple[int, int] | None = None,
    ) -> Sensitivity:
        """Compute confidence intervals that allow bounded violations of parallel trends.

        The model is refitted without the last periods before onset. Their prediction errors show
        the violation before treatment, and the restriction bounds it afterwards.

        Parameters
        ----------
        restriction : {"relative", "smooth"}, default "relative"
            ``"relative"`` bounds each change in the violation after onset by a multiple of the
            largest change before onset (relative magnitudes). ``"smooth"`` bounds its second
            differences, in the outcome's units.
        bounds : float or array_like, optional
            The values of the bound at which to compute an interval. The default is nine values from
            zero, as in `robust_intervals`.
        placebo_periods : int, default 3
            The number of periods to hold out before onset. It must be at least 2.
        periods : int or (int, int), optional
            One treated event time, or the first and the last. The target is their average effect,
            weighted by their numbers of observations. The default is all treated periods that have
            enough clusters. `Sensitivity.by_period` treats each period separately.

        Returns
        -------
        Sensitivity
            The interval at each bound, and the breakdown value.

        References
        ----------
        Rambachan, A. and Roth, J. (2023). A more credible approach to parallel trends. *Review of
        Economic Studies*, 90(5), 2555-2591.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("castle")
        >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
        >>> res.sensitivity(bounds=[0, 1], periods=(1, 4)).to_frame().round(2)
           bound  ci_low  ci_high
        0    0.0   -0.08     0.09
        1    1.0   -0.42     0.39
        """
        return sensitivity(self._fit, restriction, bounds, placebo_periods, periods)

    def robustness(
        self,
        estimators: Sequence[str] | None = None,
        *,
        control: str | None = None,
        window: tuple[int, int] | None = None,
    ) -> Robustness:
        """Compare this fit with the estimators of `did`, and test whether each differs from it.

        They use this fit's rows, covariates, weights, clusters and anticipation. The standard error
        of each difference comes from this fit's own resamples.

        Parameters
        ----------
        estimators : list of str, optional
            Any of ``"cs"``, ``"sa"``, ``"stacked"``, ``"dcdh"`` and ``"twfe"``, as in `did`. The
            default is all of them. One that does not apply to the design is left out, and the
            result says why.
        control : {"never", "not_yet"}, optional
            The comparison group of ``"cs"``: never-treated or not-yet-treated units.
        window : (int, int), optional
            The first and last event time of ``"stacked"``.

        Returns
        -------
        Robustness
            Each estimate, and its difference from this fit's ATT.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("castle")
        >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
        >>> res.robustness(["cs", "twfe"]).to_frame().round(3)
                   estimate     se  difference  difference_se
        estimator
        fe            0.067  0.057       0.000          0.000
        cs            0.019  0.038      -0.047          0.052
        twfe          0.069  0.056       0.002          0.005
        """
        analysis = self._analysis
        return robustness(
            analysis.source,
            analysis.fit,
            analysis.params,
            analysis.dynamic(scale="level") if analysis.has_onset else None,
            estimators=estimators,
            control=control,
            window=window,
        )
