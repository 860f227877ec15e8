"""The error of each method's ATT when real outcomes are given a fake treatment.

    python benchmarks/accuracy.py FOLDER [--samples 100] [--staggered] [--only SDID TROP] [--jobs 2]

Nobody is treated, so every true effect is zero. A sample ends at a random late period, and treats a
fifth of the units, at most ten, for the last quarter of its periods, at most ten. The chance of
treatment rises with a random mix of a unit's three leading loadings, so trends are not parallel.

FOLDER holds the files named in PANELS; docs/methods/accuracy.md says where they come from.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from panels import long_form

from panelcf import CV, fect

# File, unit, period and outcome.
PANELS = {
    "state wages": ("cps.csv", "state", "year", "log_wage"),
    "state unemployment": ("cps.csv", "state", "year", "urate"),
    "country GDP": ("penn.csv", "country", "year", "log_gdp"),
    "cigarette sales": ("prop99.csv", "State", "Year", "PacksPerCapita"),
    "turnout": ("turnout.csv", "abb", "year", "turnout"),
    "homicide": ("castle.csv", "sid", "year", "l_homicide"),
}
MODELS = {
    "FEct": {},
    "IFEct": {"method": "ife"},
    "gsynth": {"method": "gsynth"},
    "MC": {"method": "mc"},
    "SDID": {"method": "sdid"},
    "TROP": {"method": "trop"},
    "Auto": {"method": "auto"},
    "IFEct, `cv=CV()`": {"method": "ife", "cv": CV()},
}


def placebo_panel(y, seed, staggered):
    """Return one sample from a unit-by-period grid of real outcomes."""
    rng, (n, t) = np.random.default_rng(seed), y.shape
    length = min(t // 4, 10)
    y = y[:, : t - rng.integers(length)]
    within = y - y.mean(axis=0) - y.mean(axis=1, keepdims=True) + y.mean()
    loadings = np.linalg.svd(within, full_matrices=False)[0][:, :3]
    leaning = loadings @ rng.normal(size=3)
    treated = np.argsort(leaning / leaning.std() + rng.logistic(size=n))[-min(n // 5, 10) :]
    start = np.full(n, t)
    start[treated] = y.shape[1] - length + staggered * rng.integers(length, size=len(treated))
    return long_form(y=y, d=1 * (np.arange(y.shape[1]) >= start[:, None]))


def errors(y, seed, staggered, models):
    """Return each model's ATT, which is its error."""
    warnings.simplefilter("ignore")
    data = placebo_panel(y, seed, staggered)
    fits = (fect("y ~ d", data, ["unit", "time"], se=False, n_jobs=1, **o) for o in models.values())
    return [res.att for res in fits]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--staggered", action="store_true")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS, help="beside FEct")
    given = parser.parse_args()
    models = {name: MODELS[name] for name in ("FEct", *given.only)}
    print(f"| outcome | units x periods | {' | '.join(models)} |\n{'|---' * (2 + len(models))}|")
    ratios = []

    def show(label, size, values):
        print(f"| {label} | {size} | {' | '.join(f'{one:.2f}' for one in values)} |", flush=True)

    for label, (file, unit, period, outcome) in PANELS.items():
        y = pd.read_csv(given.folder / file).pivot(index=unit, columns=period, values=outcome)
        y = y.dropna().to_numpy()
        tasks = (delayed(errors)(y, seed, given.staggered, models) for seed in range(given.samples))
        rmse = np.sqrt(np.mean(np.square(Parallel(given.jobs)(tasks)), axis=0))
        ratios.append(rmse / rmse[0])
        show(label, f"{len(y)} x {y.shape[1]}", ratios[-1])
    show("geometric mean", "", np.exp(np.log(ratios).mean(axis=0)))


if __name__ == "__main__":
    main()
