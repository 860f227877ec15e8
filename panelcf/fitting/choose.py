"""From the options to one fitted estimator, by cross-validation if they leave a choice."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelcf.fitting.fit import average, solve
from panelcf.fitting.sample import Sample
from panelcf.options import Options
from panelcf.panel.order import data_order
from panelcf.solvers.estimator import Estimator, Settings, Solution
from panelcf.solvers.methods import METHODS
from panelcf.tuning.folds import Folds
from panelcf.tuning.search import cross_validate, fit_path


@dataclass(frozen=True)
class Choice:
    """The chosen model, with the table of candidates if there were several."""

    method: str
    estimator: Estimator
    solution: Solution
    table: pd.DataFrame | None = None
    note: str | None = None


def choose(sample: Sample, options: Options) -> Choice:
    """Fit the only candidate, or the one that predicts hidden untreated cells best."""
    candidates, problem = options.candidates, sample.problem
    paths = _paths(candidates.method, sample, candidates.settings)
    models = [(method, estimator) for method, path in paths.items() for estimator in path]
    if len(models) == 1:
        return Choice(*models[0], solve(models[0][1], problem, options.stopping))

    panel = sample.panel
    order, min_t0 = data_order(panel), options.rules.min_t0
    folds = Folds(problem, panel.adoption >= 0, order, min_t0, candidates.cv, options.seed)
    scores = cross_validate(list(paths.values()), folds, options.stopping, options.execution)
    relaxed = options.stopping.relaxed()
    fits = [solution for path in paths.values() for solution in fit_path(path, problem, relaxed)]
    method, estimator = models[scores.chosen]
    fits[scores.chosen] = final = solve(estimator, problem, options.stopping)
    att = average(panel, sample.treated)
    rows = []
    for (name, model), solution in zip(models, fits, strict=True):
        row = {"method": name, "r": getattr(model, "r", 0), "lam": getattr(model, "lam", np.nan)}
        if solution is not None:
            row["r"] = solution.rank
            row["att"] = att.of(solution.effect(problem))[0]
            row["ridge"] = (
                solution.penalty * problem.scale if "ridge" in METHODS[name].takes else np.nan
            )
        rows.append(row | {"converged": solution is not None and solution.converged})
    table = pd.DataFrame(rows).assign(score=scores.score, se=scores.se)
    table["chosen"] = table.index == scores.chosen
    columns = ["method", "r", "lam", "score", "se", "att", "ridge", "converged", "chosen"]
    note = None
    if estimator is paths[method][-1] and len(paths[method]) > 1:
        edge = "smallest lam" if "lam" in METHODS[method].takes else "largest r"
        note = f"Cross-validation chose the {edge} that it tried; a wider range may do better."
    return Choice(method, estimator, final, table[columns], note)


def _paths(method: str, sample: Sample, settings: Settings) -> dict[str, list[Estimator]]:
    """Return the candidates of each method that competes."""
    make = METHODS[method].candidates
    if callable(make):
        return {method: make(sample.problem, sample.treated, settings)}
    return {name: path for one in make for name, path in _paths(one, sample, settings).items()}
