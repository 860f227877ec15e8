"""The error and coverage of the proportional effect, when real counts are given a known fall.

    python benchmarks/count_accuracy.py FOLDER [--samples 200] [--treated 10] [--vartype auto]
                                        [--draws 200] [--sizes any large small] [--jobs 2]

Some units are treated for the last fifth of the periods, or at least two, and each of their events
is then removed with chance 0.2. So the true proportional effect is -0.2. They are drawn from all
units, or from the largest or the smallest third. A sample without an interval counts as a miss.

FOLDER holds murders.csv, hepatitis.csv and mpdta.csv.
docs/methods/poisson.md says where they come from.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from panels import long_form

from panelcf import fect

EFFECT = -0.2
THIRDS = {"any": (0, 3), "large": (2, 3), "small": (0, 1)}


def count_panels(folder):
    def grid(frame, *columns):
        return frame.set_index(list(columns[:2]))[columns[2]].unstack().to_numpy()

    murders = grid(pd.read_csv(folder / "murders.csv"), "countyid", "year", "murders")
    hepatitis = grid(pd.read_csv(folder / "hepatitis.csv"), "state", "year", "count")
    jobs = pd.read_csv(folder / "mpdta.csv").query("first_treat == 0")
    return {
        "murders": murders[murders.mean(axis=1) >= 1][::4],
        "hepatitis": hepatitis[:, :30],
        "teen jobs": grid(jobs, "countyreal", "year", "emp"),
    }


def one_sample(y, size, treated, seed, **options):
    """Return the linear fit's error, the Poisson fit's, and the ends of its interval."""
    warnings.simplefilter("ignore")
    rng, (n, t) = np.random.default_rng(seed), y.shape
    start = t - max(t // 5, 2)
    low, high = (n * third // 3 for third in THIRDS[size])
    units = rng.choice(y[:, :start].sum(axis=1).argsort()[low:high], treated, replace=False)
    d = np.isin(np.arange(n), units)[:, None] & (np.arange(t) >= start)
    data = long_form(y=y - d * rng.binomial(y, -EFFECT), d=1 * d)
    model = {"formula": "y ~ d", "data": data, "index": ["unit", "time"], "n_jobs": 1}
    cells = fect(**model, se=False).cells.query("treated")
    effect = fect(**model, family="poisson", **options).effects()
    linear = cells["outcome"].sum() / cells["counterfactual"].sum() - 1
    return linear - EFFECT, effect.params.item() - EFFECT, *effect.conf_int().iloc[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--treated", type=int, nargs="+", default=[10])
    parser.add_argument("--sizes", nargs="+", choices=THIRDS, default=list(THIRDS))
    parser.add_argument("--vartype", default="auto")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    options = {"vartype": given.vartype, "nboots": given.draws}
    print("| panel | treated | linear error | Poisson error | covers | no interval | width |")
    for name, y in count_panels(given.folder).items():
        for treated in given.treated:
            for size in given.sizes:
                task = delayed(one_sample)
                tasks = (task(y, size, treated, seed, **options) for seed in range(given.samples))
                linear, poisson, low, high = np.transpose(Parallel(given.jobs)(tasks))
                errors = (f"{np.nanmedian(np.abs(one)):.3f}" for one in (linear, poisson))
                covers, lacking = np.mean((low <= EFFECT) & (high >= EFFECT)), np.isnan(low).mean()
                print(
                    f"| {name} | {treated} {size} | {' | '.join(errors)} | {100 * covers:.1f} "
                    f"| {100 * lacking:.1f} | {np.nanmedian(high - low):.2f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
