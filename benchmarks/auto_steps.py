"""What each safeguard of method="auto" adds, on real outcomes and on data drawn from a model.

    python benchmarks/auto_steps.py FOLDER [--samples 30] [--jobs 2]

Each cell is the RMSE of the ATT without one step, over the RMSE with them all. The steps are
numbered as in docs/methods/model-selection.md. All variants share one backtest, so the comparison
is paired. The real outcomes are the samples of accuracy.py, and FOLDER is as there.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from accuracy import PANELS, placebo_panel
from joblib import Parallel, delayed
from panels import long_form

from panelcf import datasets, fect
from panelcf.model_selection import rank_and_penalty, stacking

# For each step, the function of `stacking` that decides it, and a stand-in that skips it.
STACK = stacking.stack
WITHOUT = {
    "step 2": ("clearly_beats", lambda *given: True),
    "step 3": ("far_apart", lambda *given: False),
    "the bias term of step 4": (
        "stack",
        lambda errors, members, prior, atts, *rest: STACK(errors, members, prior, 0 * atts, *rest),
    ),
}
SIMULATED = {
    "two factors": {},
    "a trending factor": {"design": "confounder", "n_periods": 24, "k": 2},
}


def parallel_trends(seed):
    """Return 100 units whose outcomes are independent noise, half of them treated for 5 periods."""
    d = np.zeros((100, 20), dtype=int)
    d[:50, -5:] = 1
    return long_form(y=np.random.default_rng(seed).normal(size=d.shape), d=d)


def errors(draw, seed):
    """Return the error of the ATT with every step, and without each."""
    warnings.simplefilter("ignore")
    data, found = draw(seed=seed), []

    def record(candidates, *rest):
        atts = candidates.table()["att"].fillna(0).to_numpy()
        weights = stacking.stacking_weights(candidates, *rest)
        found.append(weights @ atts)
        for name, stand_in in WITHOUT.values():
            with patch.object(stacking, name, stand_in):
                found.append(stacking.stacking_weights(candidates, *rest) @ atts)
        return weights

    formula = " + ".join(["y ~ d", *data.filter(["x1", "x2"])])
    with patch.object(rank_and_penalty, "stacking_weights", record):
        fect(formula, data, ["unit", "time"], "auto", se=False, n_jobs=1)
    return np.array(found) - (data["effect"][data["d"] == 1].mean() if "effect" in data else 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=30)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()

    def ratios(draw):
        found = Parallel(given.jobs)(delayed(errors)(draw, seed) for seed in range(given.samples))
        rmse = np.sqrt(np.mean(np.square(found), axis=0))
        return rmse[1:] / rmse[0]

    def show(label, values):
        print(f"| {label} | {' | '.join(f'{one:.2f}' for one in values)} |", flush=True)

    print(f"| data | without {' | without '.join(WITHOUT)} |")
    show("parallel trends", ratios(parallel_trends))
    for label, design in SIMULATED.items():
        show(label, ratios(partial(datasets.simulate, n_units=100, **design)))
    real = []
    for file, unit, period, outcome in PANELS.values():
        y = pd.read_csv(given.folder / file).pivot(index=unit, columns=period, values=outcome)
        real.append(ratios(partial(placebo_panel, y.dropna().to_numpy(), staggered=False)))
    show("six real outcomes, geometric mean", np.exp(np.log(real).mean(axis=0)))


if __name__ == "__main__":
    main()
