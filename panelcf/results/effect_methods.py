"""The methods of `FectResults` that give effects, predictions and weights."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from panelcf.effects import averages
from panelcf.effects.effects import Effects
from panelcf.effects.implied_weights import balance, implied_weights
from panelcf.effects.observations import By, Where
from panelcf.effects.projections import Project, projected_effects
from panelcf.effects.twfe import TwfeWeights, twfe, twfe_notes, twfe_weights
from panelcf.errors import PanelError, announce
from panelcf.formula.evaluation import capture_caller_variables
from panelcf.results.attributes import FitAttributes
from panelcf.results.prediction import predict

if TYPE_CHECKING:
    from linearmodels.panel.results import PanelEffectsResults


class EffectMethods(FitAttributes):
    """A base of `FectResults`, which holds one topic of its public methods."""

    def dynamic(
        self,
        anchor: str = "onset",
        by: By = None,
        balance: tuple[int, int] | None = None,
        cumulative: bool = False,
        scale: str | None = None,
        bins: tuple[int | None, int | None] | None = None,
        *,
        origin: int = 1,
        pre: str = "residual",
    ) -> Effects:
        """Estimate the event study: the average effect at each event time.

        Event time counts periods within a treatment spell, which is a run of consecutive treated
        periods. By default 1 is the first treated period and 0 is the period before it. No period
        is normalised to zero.

        Parameters
        ----------
        anchor : {"onset", "exit"}, default "onset"
            Count event time from a spell's first treated period, or from the first untreated period
            after it.
        by : str, list or Series, optional
            Estimate one event study for each group, as in `effects`.
        balance : (int, int), optional
            The first and last event time of a window. Only spells that are observed throughout the
            window are used, so that every estimate averages over the same spells.
        cumulative : bool, default False
            Whether to give the running sum of the effects, starting at the first treated period.
        scale : {"level", "proportional", "log"}, optional
            The scale of the effects, as in `effects`. A cumulative effect is always in levels.
        bins : (int, int), optional
            Binned endpoints. The first pools all event times up to it, and the second all event
            times from it on. None leaves that end unbinned.
        origin : {1, 0}, default 1
            The event time of the first treated period (with ``anchor="exit"``, of the first
            untreated one). It applies to the result, and to ``balance`` and ``bins``.
        pre : {"residual", "holdout"}, default "residual"
            What the estimates before onset are. ``"residual"`` gives mean in-sample residuals,
            which are biased towards zero because the model is fitted to them. ``"holdout"``
            predicts each period from a fit that excludes it. That costs one refit per period, with
            all its bootstrap replications.

        Returns
        -------
        Effects
            One estimate for each event time, or for each group and event time.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("castle")
        >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
        >>> res.dynamic().to_frame().loc[0:2].round(3)
               estimate     se  pvalue  ci_low  ci_high  count
        onset
        0         0.052  0.040   0.209  -0.031    0.135     21
        1         0.073  0.064   0.272  -0.062    0.207     21
        2         0.063  0.070   0.385  -0.085    0.210     20
        """
        return Effects(
            self._analysis.dynamic(
                anchor=anchor,
                by=by,
                balance=balance,
                cumulative=cumulative,
                scale=scale,
                bins=bins,
                origin=origin,
                pre=pre,
            )
        )

    def effects(
        self,
        by: By = None,
        where: Where | None = None,
        weighting: str = "cell",
        scale: str | None = None,
        project: Project = None,
    ) -> Effects:
        """Average the effects on treated observations, overall or by group, or regress them.

        Parameters
        ----------
        by : str, list or Series, optional
            The groups: columns of the data, or a Series on its index. ``"cohort"`` is the unit's
            first treated period and ``"onset"`` is event time, unless the data have a column of
            that name.
        where : array_like of bool or callable, optional
            The observations to average: a mask over the rows of the data or of `cells`, or a
            function that takes `cells` and returns a mask. The default is all treated observations.
        weighting : {"cell", "unit"}, default "cell"
            ``"cell"`` weights observations equally. ``"unit"`` averages within each unit and then
            weights units equally, so that any weights of the fit apply only within units.
        scale : {"level", "proportional", "log"}, optional
            ``"level"`` is in the outcome's units. ``"proportional"`` is the average effect divided
            by the average counterfactual, and allows outcomes of zero. ``"log"`` is the average of
            ``log(outcome) - log(counterfactual)``. The default is ``"level"``, or
            ``"proportional"`` with ``family="poisson"``.
        project : str, list or Series, optional
            Regress the effects on a constant and these variables: columns, or the right side of a
            formula such as ``"dose + I(dose**2)"``. It is evaluated on the treated rows, and may
            use ``onset``. It cannot be combined with ``by`` or ``scale``.

        Returns
        -------
        Effects
            The ATT, one average for each group, or the coefficients of the regression.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("castle")
        >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
        >>> res.effects(by="cohort").params.round(3).to_dict()
        {2006: 0.128, 2007: 0.049, 2008: 0.084, 2009: 0.176, 2010: 0.074}

        The average over the first two treated years:

        >>> res.effects(where=lambda cells: cells["onset"] <= 2).params.round(3).to_dict()
        {'ATT': 0.068}
        """
        if project is None:
            return Effects(self._analysis.effects(by, where, weighting, scale))
        if by is not None or scale not in (None, "level"):
            raise PanelError(
                "project takes neither by nor scale. For a slope in each group, write "
                'project="C(group) * dose". For effects in logs, fit the log of the outcome.'
            )
        terms = project if isinstance(project, list | tuple) else [project]
        context = capture_caller_variables(" ".join(one for one in terms if isinstance(one, str)))
        return Effects(
            projected_effects(
                self._source,
                self._fit,
                project=project,
                where=where,
                weighting=weighting,
                context=context,
            )
        )

    def aitc(self) -> Effects:
        """Estimate the average instantaneous effect of a change in treatment (AITC).

        It is the average effect over the treated observations that come just after an onset or just
        before an exit.

        Returns
        -------
        Effects
            One estimate, labelled ``"AITC"``.
        """
        return Effects(averages.instantaneous_effect(self._fit))

    def predict(self, data: Any = None, *, exog: Any = None) -> pd.Series:
        """Predict untreated outcomes, for units and periods that are in the fit.

        Parameters
        ----------
        data : DataFrame, dict, Series or path, optional
            The rows to predict, with the index columns and the variables on the right side of the
            model. The outcome and the treatment are not needed. A dict holds columns or single
            values. A Series is one row, and so is each dict in a list. The default is the
            estimation sample, which gives `fittedvalues`.
        exog : DataFrame, dict, Series or path, optional
            Another name for ``data``, as in statsmodels.

        Returns
        -------
        Series
            The predicted untreated outcome of each row. A row that cannot be predicted is NaN, and
            a warning says why.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("castle")
        >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
        >>> res.predict({"sid": 1, "year": [2000, 2001]}).round(3).tolist()
        [1.965, 1.989]
        """
        if data is not None and exog is not None:
            raise PanelError("exog is another name for data. Give one of them.")
        data = exog if data is None else data
        return self.fittedvalues if data is None else predict(self._source, self._fit, data)

    def twfe(self) -> PanelEffectsResults:
        """Fit the conventional two-way fixed effects (TWFE) regression, for comparison.

        The regression uses all complete rows, treated and untreated. It has this fit's covariates,
        fit weights and clusters, but not the fixed effects after ``|``. Its small-sample correction
        and degrees of freedom are those of fixest and reghdfe. It warns if there are too few
        treated or comparison clusters for a reliable standard error.

        Returns
        -------
        linearmodels.panel.results.PanelEffectsResults
            The regression, whose first coefficient is that of the treatment.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("castle")
        >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
        >>> res.twfe().params.round(3).to_dict()
        {'post': 0.069}
        """
        result = twfe(self._source)
        announce(twfe_notes(self._source.panel, result))
        return result

    def twfe_weights(self) -> TwfeWeights:
        """Compute the weight that the `twfe` coefficient gives each treated observation's effect.

        Returns
        -------
        TwfeWeights
            The weights, with the number and the sum of those that are negative.

        References
        ----------
        de Chaisemartin, C. and D'Haultfoeuille, X. (2020). Two-way fixed effects estimators with
        heterogeneous treatment effects. *American Economic Review*, 110(9), 2964-2996.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("castle")
        >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
        >>> res.twfe_weights().n_negative
        0
        """
        return twfe_weights(self._source)

    def implied_weights(self, where: Where | None = None, by: str | None = None) -> pd.DataFrame:
        """Return the weights on untreated observations that produce the counterfactuals.

        It is available for FEct, gsynth, SC, ASC and SDID.

        Parameters
        ----------
        where : array_like of bool or callable, optional
            The treated observations whose mean counterfactual is decomposed, as in `effects`. The
            default is all of them.
        by : {"unit", "time", "predictor"}, optional
            Give the weights of the never-treated units (SC, ASC, SDID and gsynth), of the periods
            (SDID), or of the predictors (SC with ``predictors``).

        Returns
        -------
        DataFrame
            With ``by``, one row per unit, period or predictor, and one column per cohort. Otherwise
            the layout depends on the method.

            - FEct: one row per untreated observation in the fit. The sum of ``weight`` times
              the outcome is the mean counterfactual.
            - SC, ASC and SDID: the same, for outcomes net of covariates. Each row also has its
              ``unit_weight``, and in SDID its ``time_weight``, averaged over the cohorts.
            - gsynth: one row per never-treated unit and one column per treated unit, with the
              minimum-norm weights that reproduce the treated unit's loadings.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("prop99")
        >>> res = panelcf.fect("cigsale ~ treated", data, ["state", "year"], "sc", se=False)
        >>> res.implied_weights(by="unit")[1989].nlargest(3).round(2).to_dict()
        {'Utah': 0.39, 'Montana': 0.23, 'Nevada': 0.2}
        """
        rows = averages.treated_rows(self._source, self._fit, where)
        return implied_weights(self._source, self._fit, rows, by)

    def balance(self, cohort: Any = None) -> pd.DataFrame:
        """Compare the treated units with their synthetic control before treatment.

        It is available for SC, ASC, SDID and gsynth. SDID and gsynth give each unit an intercept,
        so their synthetic control need only be parallel to the treated units.

        Parameters
        ----------
        cohort : label or list of labels, optional
            The cohorts to include, named as the columns of ``implied_weights(by="unit")``. The
            default is all cohorts, weighted as in the ATT.

        Returns
        -------
        DataFrame
            One row per predictor. Without ``predictors``, one row for each period's outcome and
            each covariate's mean. The columns are the means of the ``treated`` units, their
            ``synthetic`` control and all ``donors``. ``synthetic`` is NaN where one of its donors
            has no value. A period's row covers only the cohorts that are still untreated in that
            period.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("prop99")
        >>> res = panelcf.fect("cigsale ~ treated", data, ["state", "year"], "sc", se=False)
        >>> res.balance().tail(2).round(1)
                       treated  synthetic  donors
        predictor
        cigsale, 1987     97.5      100.5   117.6
        cigsale, 1988     90.1       92.0   113.8
        """
        return balance(self._fit, cohort)
