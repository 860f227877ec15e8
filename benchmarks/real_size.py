"""How often the default 5% tests reject when real outcomes are given a fake treatment.

    python benchmarks/real_size.py FOLDER [--samples 500] [--method fe] [--treated 1 5 10]
                                   [--draws 1000 1000] [--vartype auto] [--diagnostics] [--jobs 2]
                                   [--castle] [--normal]

Units drawn at random are treated from random dates in the second half of the panel. The last row
deals the real castle-doctrine laws to other states, and weights by population. Each cell of the
table has the percentage of samples that reject, and the median interval's width over the width
that the estimates' true spread requires. --draws gives nboots for under five treated units and for
more. --diagnostics shows the other tests instead, over all three outcomes, and their power.
--castle shows only those laws, without weights, for any method. --normal sets use_t=False.

FOLDER is as in accuracy.py.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import PANELS
from joblib import Parallel, delayed
from panels import long_form

from panelcf import fect

OUTCOMES = ("state wages", "country GDP", "cigarette sales")
INDEX = ["unit", "time"]


def grid(folder, label, column=None):
    file, unit, period, outcome = PANELS[label]
    wide = pd.read_csv(folder / file).pivot(index=unit, columns=period, values=column or outcome)
    return wide.drop("California", errors="ignore").to_numpy()  # which really was treated


def fake_laws(y, treated, seed):
    rng, (n, t) = np.random.default_rng(seed), y.shape
    start = np.full(n, t)
    for unit in rng.choice(n, treated, replace=False):
        start[unit] = rng.integers(t // 2, t - 2)
    return long_form(y=y, d=1 * (np.arange(t) >= start[:, None]))


def interval(data, **options):
    warnings.simplefilter("ignore")
    res = fect("y ~ d", data, INDEX, n_jobs=1, **options)
    return res.att, *res.conf_int().iloc[0]


def size_and_width(found):
    att, low, high = np.transpose(found)
    covered = (low <= 0) & (high >= 0)
    return f"{100 * (1 - covered.mean()):.1f} ({np.median(high - low) / 3.92 / att.std():.2f})"


def other_tests(data, **options):
    """Return whether each test rejects, the last two with an anticipation of two residual SDs."""
    warnings.simplefilter("ignore")
    res = fect("y ~ d", data, INDEX, n_jobs=1, **options)
    study, placebo = res.dynamic().select(slice(1, 3)), res.placebo_test()
    low, high = study.conf_int(simultaneous=True).to_numpy().T
    early = res.cells["onset"].isin([-1, 0]).astype(float) * 2 * placebo.threshold / 0.36
    bent = fect("y ~ d", data.assign(y=data["y"] + early), INDEX, n_jobs=1, **options)
    pvalues = [study.pvalues[1], placebo.pvalue, res.pretrend_test().f_pvalue]
    power = [bent.placebo_test().pvalue, bent.pretrend_test().f_pvalue]
    return [*(np.array(pvalues) < 0.05), ((low > 0) | (high < 0)).any(), *(np.array(power) < 0.05)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--method", default="fe")
    parser.add_argument("--treated", type=int, nargs="+", default=[1, 2, 3, 5, 10])
    parser.add_argument("--draws", type=int, nargs=2, default=[1000, 1000])
    parser.add_argument("--vartype", default="auto")
    parser.add_argument("--diagnostics", action="store_true")
    parser.add_argument("--castle", action="store_true")
    parser.add_argument("--normal", action="store_true")
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    seeds, each = range(given.samples), Parallel(given.jobs)
    model = {"method": given.method, "vartype": given.vartype, "use_t": not given.normal}

    def study(function, y, treated):
        options = model | {"nboots": given.draws[treated >= 5]}
        return each(delayed(function)(fake_laws(y, treated, seed), **options) for seed in seeds)

    def castle(**options):
        y, d, w = (grid(given.folder, "homicide", name) for name in (None, "post", "popwt"))
        laws = (d[np.random.default_rng(seed).permutation(len(d))] for seed in seeds)
        tasks = (delayed(interval)(long_form(y=y, d=one, w=w), **options) for one in laws)
        return size_and_width(each(tasks))

    if given.castle:
        print(f"| castle laws | {castle(**model, nboots=given.draws[1])} |")
        return
    outcomes = {label: grid(given.folder, label) for label in OUTCOMES}
    if given.diagnostics:
        print("| treated | period 1 | placebo | pretrend | band | and two powers |")
        for treated in given.treated:
            rates = np.mean([study(other_tests, y, treated) for y in outcomes.values()], (0, 1))
            print(f"| {treated} | {' | '.join(f'{100 * x:.1f}' for x in rates)} |", flush=True)
        return
    print(f"| treated | {' | '.join(OUTCOMES)} |")
    for treated in given.treated:
        cells = (size_and_width(study(interval, y, treated)) for y in outcomes.values())
        print(f"| {treated} | {' | '.join(cells)} |", flush=True)
    if given.method == "fe":
        print(f"| castle laws, weighted | {castle(**model, weights='w')} |")


if __name__ == "__main__":
    main()
