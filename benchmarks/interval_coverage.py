"""Coverage of 95% intervals for the ATT, by method, variance type and number of treated units.

    python benchmarks/interval_coverage.py [--samples 500] [--methods fe ife mc gsynth] [--jobs 2]

There are 40 never-treated units and 20 periods, the last 6 treated, with a constant effect of 1.
Errors are AR(1) with correlation 0.5 and variance 1. For every method but fe, the outcome also has
one factor, on which treated units load 0.5 more on average, and there are fewer variance types.
"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from panels import block_panel

from panelcf import fect

CONTROLS, PERIODS, TREATED_PERIODS = 40, 20, 6
VARTYPES = ("auto", "bootstrap", "jackknife", "analytic", "parametric")


def covers(method, n_treated, seed):
    """Return whether each variance type's interval holds the truth; NaN if it gives none."""
    warnings.simplefilter("ignore")
    data = block_panel(n_treated, CONTROLS, PERIODS, TREATED_PERIODS, method != "fe", seed)
    # Half of the largest singular value of pure noise, near where cross-validation settles.
    lam = ((n_treated + CONTROLS) ** 0.5 + PERIODS**0.5) / 2 / len(data)
    options = {"fe": {}, "mc": {"lam": lam}}.get(method, {"r": 1})
    hits = dict.fromkeys(VARTYPES, np.nan)
    for vartype in VARTYPES:
        tried = {"fe": VARTYPES, "mc": ("auto",)}.get(method, ("auto", "analytic"))
        if vartype not in tried or (n_treated == 1 and vartype not in ("auto", "parametric")):
            continue
        draws = {} if vartype in ("jackknife", "analytic") else {"nboots": 100}
        inference = {"vartype": vartype, "seed": seed, "n_jobs": 1, **draws}
        res = fect("y ~ d", data, ["unit", "time"], method, **options, **inference)
        low, high = res.conf_int().iloc[0]
        hits[vartype] = low <= 1 <= high
    return [*hits.values(), res.att - 1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--methods", nargs="+", default=["fe", "ife", "gsynth", "mc"])
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    print(f"| method | treated units | {' | '.join(VARTYPES)} | bias |\n{'|---' * 7}|")
    for method in given.methods:
        for n in (1, 5, 50):
            tasks = (delayed(covers)(method, n, seed) for seed in range(given.samples))
            *rates, bias = np.mean(Parallel(given.jobs)(tasks), axis=0)
            cells = " | ".join("" if np.isnan(rate) else f"{100 * rate:.1f}" for rate in rates)
            print(f"| {method} | {n} | {cells} | {bias:z.2f} |", flush=True)


if __name__ == "__main__":
    main()
