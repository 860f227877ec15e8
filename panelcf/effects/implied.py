"""The weights on untreated data that an estimator's counterfactuals imply."""

import numpy as np
import pandas as pd

from panelcf._arguments import choice
from panelcf._types import Bools, Floats
from panelcf.effects.cells import cell_frame
from panelcf.errors import PanelError
from panelcf.fitting.fit import Fit, att_shares
from panelcf.panel.build import Source
from panelcf.solvers.fe import FixedEffects
from panelcf.solvers.rows import RowRegressions
from panelcf.solvers.sdid import Synthetic

SIDES = ("unit", "time")


def implied_weights(source: Source, fit: Fit, cells: Bools, by: str | None) -> pd.DataFrame:
    """Return the weights on untreated data that give these treated cells' mean counterfactual."""
    problem, solution, shares = fit.problem, fit.solution, att_shares(fit.sample, cells)
    if by is not None:
        return cohort_weights(fit, cells, by)[0]
    if isinstance(solution, Synthetic):
        columns = {"weight": solution.implied(shares)}
        for side, labels, axis in (("unit", fit.panel.units, 1), ("time", fit.panel.periods, 0)):
            table, share = cohort_weights(fit, cells, side)
            mean = (table @ share).reindex(labels).to_numpy()
            columns[f"{side}_weight"] = np.broadcast_to(np.expand_dims(mean, axis), shares.shape)
        return cell_frame(source, fit.panel, problem.weight > 0, columns)
    if problem.donors is not None:
        return _donor_weights(fit, shares, problem.donors)
    if not isinstance(fit.estimator, FixedEffects):
        raise PanelError(
            f"{fit.title} is not linear in the outcomes, so it implies no fixed weights. "
            'implied_weights() is for method="fe", "gsynth" and "sdid".'
        )
    weights = problem.weight * problem.structure.regression(problem.weight, problem.x).fitted(
        shares
    )
    return cell_frame(source, fit.panel, problem.weight > 0, {"weight": weights})


def cohort_weights(fit: Fit, cells: Bools, by: str) -> tuple[pd.DataFrame, pd.Series]:
    """Return SDID's weights with a column for each cohort of these cells, and their shares."""
    solution, panel, by_unit = fit.solution, fit.panel, choice("by", by, SIDES) == "unit"
    if not isinstance(solution, Synthetic):
        raise PanelError(
            f'Weights by unit and by time belong to method="sdid", and this fit is {fit.title}.'
        )
    mass = att_shares(fit.sample, cells).sum(axis=1)
    units = np.flatnonzero(mass)
    starts, first, code = np.unique(fit.problem.imputed[units].argmax(axis=1), True, True)
    weights = (solution.unit_weights if by_unit else solution.time_weights)[
        solution.cohort[units[first]]
    ]
    rows = panel.units[solution.donors] if by_unit else panel.periods
    cohorts = panel.periods[starts].rename("cohort")
    return pd.DataFrame(weights.T, rows, cohorts), pd.Series(
        np.bincount(code, mass[units]), cohorts
    )


def _donor_weights(fit: Fit, shares: Floats, donors: Bools) -> pd.DataFrame:
    """Return the smallest weights on never-treated units that reproduce each unit's loadings."""
    panel, problem = fit.panel, fit.problem
    loadings = fit.solution.factor_part(problem)[0]
    treated = np.flatnonzero(shares.any(axis=1))
    size = problem.weight[donors].mean(axis=1)
    # Period effects are a factor on which every unit loads one, so the weights must sum to one.
    known = np.ones((int(donors.sum()), int(problem.structure.time_effects)))
    rows = RowRegressions(size[None], known, loadings[donors], 0.0)
    wanted = np.hstack([np.ones((len(treated), known.shape[1])), loadings[treated]])
    root = rows.root[:, :, 0]
    weights = size[:, None] * (rows.basis @ root.T @ root @ wanted.T)
    return pd.DataFrame(weights, index=panel.units[donors], columns=panel.units[treated])
