"""The weights on untreated data that a fit implies, and the balance that they give."""

from typing import Any

import numpy as np
import pandas as pd

from panelcf._utils.arguments import string_like
from panelcf._utils.arrays import Bools, Floats
from panelcf._utils.text import plain
from panelcf.data.panel import Observations
from panelcf.effects.observations import row_frame
from panelcf.errors import PanelError
from panelcf.fitting.fit import Fit
from panelcf.formula.build import ModelData
from panelcf.optimize.row_regressions import RowRegressions
from panelcf.plots.chart import select_labels
from panelcf.sample.estimands import att_shares, ratio

_DIMENSIONS = {
    "unit": 'method="sc", "asc", "sdid" and "gsynth"',
    "time": 'method="sdid"',
    "predictor": 'method="sc" with predictors',
}


def implied_weights(
    source: ModelData, fit: Fit, rows: Observations, by: str | None
) -> pd.DataFrame:
    """Return the weights on untreated data that give these observations' mean counterfactual."""
    problem, synthetic, panel = fit.problem, fit.solution.donor_weights, fit.panel
    shares = rows.grid(rows.weight / rows.weight.sum(), problem.y.shape)
    if by is not None:
        return cohort_weights(fit, shares, by)[0]
    if problem.donors is not None and synthetic is None:
        return _gsynth_weights(fit, shares)
    fitted = panel.observations(problem.weight > 0)
    share = 1.0 if fitted.share is None else fitted.share
    if synthetic is not None:
        columns = {"weight": fitted.on(synthetic.on_cells(shares)) * share}
        dimensions = ("unit", panel.units, fitted.unit), ("time", panel.periods, fitted.period)
        for dimension, labels, at in dimensions[: 1 + synthetic.intercept]:
            table, cohort_shares = cohort_weights(fit, shares, dimension)
            columns[f"{dimension}_weight"] = (table @ cohort_shares).reindex(labels).to_numpy()[at]
        return row_frame(source, panel, fitted, columns)
    if not fit.estimator.is_ols:
        raise PanelError(
            f"{fit.title} is not linear in the outcomes, so it implies no fixed weights. "
            'implied_weights() is for method="fe", "gsynth", "sc", "asc" and "sdid".'
        )
    additive = problem.regression()
    if rows.gaps is None or fitted.gaps is None:
        response = fitted.on(additive.fitted(shares))
    else:
        treated_x, fitted_x = (
            problem.whitening.T @ gaps[1 + fit.sample.covariates]
            for gaps in (rows.gaps, fitted.gaps)
        )
        moments = treated_x @ rows.weight / rows.weight.sum()
        response = fitted.on(additive.fitted(shares, moments))
        response += additive.slopes(shares, moments) @ fitted_x
    weights = response * fitted.on(problem.weight) * share
    return row_frame(source, panel, fitted, {"weight": weights})


def weight_dimensions(fit: Fit) -> list[str]:
    """Return the values of ``by`` for which a fit has weights."""
    synthetic = fit.solution.donor_weights
    offered = {
        "unit": fit.options.rules.donors_only,
        "time": synthetic is not None and synthetic.intercept,
        "predictor": fit.panel.predictors is not None,
    }
    return [dimension for dimension, has in offered.items() if has]


def require_donors(fit: Fit, what: str) -> None:
    """Refuse a fit that has no weights on donors."""
    if "unit" not in weight_dimensions(fit):
        raise PanelError(
            f"{what} needs donor weights, which exist only for {_DIMENSIONS['unit']}. This fit is "
            f"{fit.title}."
        )


def cohort_weights(fit: Fit, shares: Floats, by: str) -> tuple[pd.DataFrame, pd.Series]:
    """Return the weights on units, periods or predictors by cohort, and the cohorts' shares.

    ``shares`` (N, T) holds each cell's weight in the average, and so selects the cohorts.
    """
    synthetic, panel = fit.solution.donor_weights, fit.panel
    if (by := string_like("by", by, list(_DIMENSIONS))) not in weight_dimensions(fit):
        raise PanelError(
            f"Weights by {by} exist only for {_DIMENSIONS[by]}, and this fit is {fit.title}."
        )
    members, cohort_shares = _cohorts(fit, shares)
    if synthetic is None:
        by_unit = _gsynth_weights(fit, shares)
        weights = by_unit.to_numpy() @ members[:, shares.any(axis=1)].T
        return pd.DataFrame(weights, by_unit.index, cohort_shares.index), cohort_shares
    weights, rows = synthetic.unit_weights, panel.units[synthetic.donors]
    if by == "time":
        weights, rows = synthetic.time_weights, panel.periods
    elif by == "predictor":
        assert synthetic.predictor_weights is not None
        assert panel.predictors is not None
        weights = synthetic.predictor_weights
        rows = pd.Index(panel.predictors.names, name="predictor")
    weights = weights[synthetic.cohort[members.argmax(axis=1)]]
    return pd.DataFrame(weights.T, rows, cohort_shares.index), cohort_shares


def _cohorts(fit: Fit, shares: Floats) -> tuple[Floats, pd.Series]:
    """Return the units' (C, N) shares of their cohorts, and the cohorts' shares of the average."""
    by_unit, start = shares.sum(axis=1), fit.sample.treated.argmax(axis=1)
    if fit.solution.donor_weights is not None:  # whose cohorts start with any anticipation
        start = fit.problem.imputed.argmax(axis=1)
    starts = np.unique(start[by_unit > 0])
    members = (start == starts[:, None]) * by_unit
    total = members.sum(axis=1)
    return members / total[:, None], pd.Series(total, fit.panel.periods[starts].rename("cohort"))


def chosen_cohorts(shares: pd.Series, cohort: Any) -> pd.Series:
    """Return the shares of the cohorts that the user names, or of all, scaled to sum to one."""
    if cohort is not None:
        shares = shares.iloc[select_labels("cohort", shares.index, cohort)]
    return shares / float(shares.sum())


def balance(fit: Fit, cohort: Any) -> pd.DataFrame:
    """Return each predictor's mean among the treated, their synthetic control and all donors."""
    require_donors(fit, "balance()")
    panel, cell_shares = fit.panel, att_shares(fit.sample)
    table, shares = cohort_weights(fit, cell_shares, "unit")
    chosen = chosen_cohorts(shares, cohort).reindex(shares.index, fill_value=0).to_numpy()
    donors, means = panel.units.get_indexer(table.index), []
    for members, weights in zip(_cohorts(fit, cell_shares)[0], table.to_numpy().T, strict=True):
        before = np.cumsum(fit.problem.imputed[members > 0].any(axis=0)) == 0
        names, values = _predictor_values(fit, before)
        used = weights != 0
        synthetic = values[:, donors[used]] @ weights[used]
        means.append([_mean(values, members), synthetic, _mean(values[:, donors], 1.0)])
    # A period counts for the cohorts that are not yet treated in it.
    by_cohort = np.transpose(means, (2, 1, 0))
    weight = chosen * ~np.isnan(by_cohort[:, :1])
    totals = np.where(weight > 0, by_cohort * weight, 0).sum(axis=2)
    rows, columns = pd.Index(names, name="predictor"), ["treated", "synthetic", "donors"]
    return pd.DataFrame(ratio(totals, weight.sum(axis=2)), rows, columns).dropna(subset="treated")


def _mean(values: Floats, weights: Floats | float) -> Floats:
    """Average over the last axis, skipping NaN."""
    weights = weights * ~np.isnan(values)
    return ratio((np.nan_to_num(values) * weights).sum(axis=-1), np.sum(weights, axis=-1))


def _predictor_values(fit: Fit, before: Bools) -> tuple[list[str], Floats]:
    """Return the names and (k, N) values of the predictors, or else of what stands for them.

    Those are the outcome in each of the periods ``before``, and each covariate's mean over them.
    """
    panel, names = fit.panel, fit.panel.names
    if panel.predictors is not None:
        return list(panel.predictors.names), panel.predictors.means(before)
    seen = panel.observed & before
    labels = [f"{names.outcome}, {plain(period)}" for period in panel.periods]
    covariates = _mean(panel.x, seen * 1.0)
    return [*labels, *names.covariates], np.vstack([np.where(seen, panel.y, np.nan).T, covariates])


def _gsynth_weights(fit: Fit, shares: Floats) -> pd.DataFrame:
    """Return the smallest weights on never-treated units that reproduce each unit's loadings."""
    panel, problem, donors = fit.panel, fit.problem, fit.panel.adoption < 0
    loadings = fit.solution.factor_part(problem)[0]
    treated = np.flatnonzero(shares.any(axis=1))
    unit_weight = problem.weight[donors].mean(axis=1)
    # Period effects are a factor on which every unit loads one, so the weights must sum to one.
    constant = np.ones((int(donors.sum()), int(problem.structure.time_effects)))
    regression = RowRegressions(unit_weight[None], constant, loadings[donors], 0.0)
    target = np.hstack([np.ones((len(treated), constant.shape[1])), loadings[treated]])
    root = regression.root[:, :, 0]
    weights = unit_weight[:, None] * (regression.basis @ root.T @ root @ target.T)
    return pd.DataFrame(weights, index=panel.units[donors], columns=panel.units[treated])
