"""From the options to one fitted estimator, by cross-validation if they leave a choice."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from panelcf._text import counted
from panelcf._types import Bools, Floats
from panelcf.fitting.fit import att_shares, average, solve
from panelcf.fitting.sample import Sample
from panelcf.inference.averages import Average
from panelcf.options import Options
from panelcf.panel.order import data_order
from panelcf.solvers.estimator import Estimator, Settings, Solution
from panelcf.solvers.extrapolation import within_limit
from panelcf.solvers.methods import METHODS
from panelcf.solvers.problem import Problem
from panelcf.tuning.contest import Field, judge, try_out
from panelcf.tuning.cv import CV
from panelcf.tuning.folds import Folds
from panelcf.tuning.losses import Errors
from panelcf.tuning.placebos import FEW_PLACEBOS, deal
from panelcf.tuning.search import cross_validate, fit_path

Paths = dict[str, list[Estimator]]

_COLUMNS = [
    "method",
    "r",
    "lam",
    "score",
    "se",
    "att",
    "ridge",
    "converged",
    "chosen",
    "extrapolation",
    "eligible",
]


@dataclass(frozen=True)
class Choice:
    """The chosen model, with the scheme and the table of candidates if there were several."""

    method: str
    estimator: Estimator
    solution: Solution
    cv: CV | None = None
    table: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()


def choose(sample: Sample, options: Options) -> Choice:
    """Fit the only candidate, or the one that predicts hidden untreated cells best."""
    candidates, problem, notes = options.candidates, sample.problem, []
    cv = candidates.cv
    paths = untuned = _paths(candidates.method, sample, candidates.settings)
    if len(models := _models(paths)) == 1:
        return Choice(*models[0], solve(models[0][1], problem, options.stopping))

    errors = None
    if cv.method == "placebo":
        wider = _paths(candidates.method, sample, replace(candidates.settings, tune_ridge=True))
        if (errors := _placebo_errors(wider, sample, options)) is not None:
            paths, models = wider, _models(wider)
        else:
            cv = CV(criterion=cv.criterion, rule=cv.rule)
            notes.append(
                f"The data are too small for a backtest, which needs {FEW_PLACEBOS} units with "
                "untreated periods to spare, so the block scheme of cross-validation chose the "
                "model. It tests interpolation, and can choose too many factors."
            )

    relaxed = options.stopping.relaxed()
    fits = [solution for path in paths.values() for solution in fit_path(path, problem, relaxed)]
    shares = att_shares(sample)
    describe = partial(_row, problem, average(sample.panel, sample.treated), shares)
    rows = [describe(*model, solution) for model, solution in zip(models, fits, strict=True)]
    table = pd.DataFrame(rows, columns=_COLUMNS)
    if errors is None:
        panel, min_t0 = sample.panel, options.rules.min_t0
        folds = Folds(problem, panel.adoption >= 0, data_order(panel), min_t0, cv, options.seed)
        scores = cross_validate(list(paths.values()), folds, options.stopping, options.execution)
        eligible = np.isfinite(scores.score)
    else:
        eligible = _eligible(table, fits, errors.finite, [one.can_overreach for _, one in models])
        plain = np.array([one is not None and not (one.penalty and one.rank) for one in fits])
        size = 1 / float(np.sum(shares.sum(axis=1) ** 2))
        field = Field(table["r"].to_numpy(), plain, eligible)
        scores = judge(errors, field, cv, size, problem.scale)
    method, estimator = models[scores.chosen]
    final = solve(estimator, problem, options.stopping)
    rows[scores.chosen] = describe(method, estimator, final)
    table = pd.DataFrame(rows, columns=_COLUMNS).assign(score=scores.score, se=scores.se)
    table = table.assign(chosen=table.index == scores.chosen, eligible=eligible)
    # Under a tuned penalty further factors are shrunk away, so the largest rank is no edge there.
    notes += _remarks(table, untuned[method], estimator)
    return Choice(method, estimator, final, cv, table, tuple(notes))


def _paths(method: str, sample: Sample, settings: Settings) -> Paths:
    """Return the candidates of each method that competes."""
    make = METHODS[method].candidates
    if callable(make):
        return {method: make(sample.problem, sample.treated, settings)}
    return {name: path for one in make for name, path in _paths(one, sample, settings).items()}


def _models(paths: Paths) -> list[tuple[str, Estimator]]:
    return [(method, estimator) for method, path in paths.items() for estimator in path]


def _placebo_errors(paths: Paths, sample: Sample, options: Options) -> Errors | None:
    """Return the candidates' errors, or None if too few placebos can be imputed."""
    problem, folds = sample.problem, options.candidates.cv.folds or 0
    cells = problem.y, problem.weight > 0, att_shares(sample)
    placebos = deal(*cells, data_order(sample.panel), options.rules.min_t0, folds, options.seed)
    if placebos.count < FEW_PLACEBOS:
        return None
    errors = try_out(list(paths.values()), problem, placebos, options.stopping, options.execution)
    enough = len(errors.weight) >= FEW_PLACEBOS and errors.finite.any()
    return errors if enough else None


def _row(
    problem: Problem,
    att: Average,
    shares: Floats,
    method: str,
    model: Estimator,
    fit: Solution | None,
) -> dict[str, object]:
    """Describe a candidate's fit to the whole sample."""
    row = {"method": method, "r": getattr(model, "r", 0), "lam": getattr(model, "lam", np.nan)}
    if fit is None:
        return row | {"converged": False}
    return row | {
        "r": fit.rank,
        "att": att.of(fit.effect(problem))[0],
        "ridge": fit.penalty * problem.scale if "ridge" in METHODS[method].takes else np.nan,
        "converged": fit.converged,
        "extrapolation": fit.extrapolation(problem, shares).ratio,
    }


def _eligible(
    table: pd.DataFrame, fits: list[Solution | None], scored: Bools, limited: list[bool]
) -> Bools:
    """Mark the scored candidates that the data pin down, or else the one that comes nearest.

    Placebos on other units cannot show how far a model must reach for the treated themselves.
    """
    sound = np.array([one is not None and one.converged and not one.rung for one in fits])
    reach = np.where(limited, table["extrapolation"].fillna(0), 0)
    reach = np.where(table["att"].notna(), reach, np.inf)
    pool = scored & sound if (scored & sound).any() else scored
    return within_limit(reach, pool)


def _remarks(table: pd.DataFrame, path: list[Estimator], estimator: Estimator) -> Iterator[str]:
    (chosen,) = table[table["chosen"]].to_dict("records")
    if better := int((~table["eligible"] & (table["score"] < chosen["score"])).sum()):
        yield (
            f"Cross-validation passed over {counted(better, 'candidate')} that scored better, but "
            "did not converge or left the treated's outcomes poorly pinned down. See res.cv_table."
        )
    if estimator == path[-1] and len(path) > 1:
        edge = "smallest lam" if "lam" in METHODS[chosen["method"]].takes else "largest r"
        yield f"Cross-validation chose the {edge} that it tried; a wider range may do better."
