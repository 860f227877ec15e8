"""Whether diagnose() finds the samples in which FEct misses, when treatment is not random.

    python benchmarks/selection.py FOLDER [--samples 50] [--methods sdid auto] [--draws 200]
                                   [--diagnose fe] [--jobs 2]

Eight units of a real panel get a fake treatment together, for its last few periods. Their chances
rise with a score that is read from their earlier outcomes. There are --samples of each kind for
each of four panels. The table has percentages: how often each method's 95% interval covers zero,
how often the diagnosis objects, and the coverage of following its advice. FEct has its default
draws, and the other methods --draws.

FOLDER is as in accuracy.py.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from panels import long_form
from real_size import INDEX, grid
from scipy.stats import norm, rankdata

from panelcf import fect

OUTCOMES = ("state wages", "state unemployment", "country GDP", "cigarette sales")
KINDS = ("random", "high level", "rising", "recent dip", "similar paths")
TREATED, STRENGTH = 8, 1.5


def score(kind, history, rng):
    """Return what makes each unit likely to be treated, from its gaps to each period's mean."""
    if kind == "high level":
        return history.mean(axis=1)
    if kind == "rising":
        return np.polyfit(np.arange(history.shape[1]), history.T, 1)[0]
    if kind == "recent dip":
        return history[:, -6:-2].mean(axis=1) - history[:, -2:].mean(axis=1)
    if kind == "similar paths":
        return -(history - history[rng.integers(len(history))]).var(axis=1)
    return rng.random(len(history))


def fake_treatment(y, kind, rng):
    length = int(np.clip(y.shape[1] // 5, 3, 8))
    end = y.shape[1] - rng.integers(length)
    history = y[:, : end - length]
    ranks = rankdata(score(kind, history - history.mean(axis=0), rng))
    odds = np.exp(STRENGTH * norm.ppf(ranks / (len(y) + 1)))
    d = np.zeros((len(y), end), dtype=int)
    d[rng.choice(len(y), TREATED, replace=False, p=odds / odds.sum()), -length:] = 1
    return long_form(y=y[:, :end], d=d)


def trial(y, kind, key, args):
    warnings.simplefilter("ignore")
    data, fits = fake_treatment(y, kind, np.random.default_rng(key)), {}

    def fit(method):
        if method not in fits:
            draws = {} if method == "fe" else {"nboots": args.draws}
            fits[method] = fect("y ~ d", data, INDEX, method, n_jobs=1, **draws)
        return fits[method]

    def covers(method):
        low, high = fit(method).conf_int().iloc[0]
        return low <= 0 <= high

    row = {"kind": kind} | {method: covers(method) for method in (args.diagnose, *args.methods)}
    diagnosis = fit(args.diagnose).diagnose()
    pretrend = diagnosis.tests["pretrend"]
    return row | {
        "advice": covers(diagnosis.conclusion.method or args.diagnose),
        "conclusion": diagnosis.conclusion.rejected,
        "placebo": diagnosis.tests["placebo"].pvalue < 0.05,
        "linear trend": pretrend.slope_pvalue < 0.05,
        "pretrend F": pretrend.f_pvalue < 0.05,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=50)
    parser.add_argument("--methods", nargs="*", default=["sdid", "auto"])
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--diagnose", default="fe")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    panels = [grid(args.folder, label) for label in OUTCOMES]
    rows = Parallel(args.jobs)(
        delayed(trial)(panels[i], KINDS[j], (i, j, sample), args)
        for i, j, sample in product(range(len(panels)), range(len(KINDS)), range(args.samples))
    )
    found = pd.DataFrame(rows).set_index("kind")
    table = found.groupby("kind", sort=False).mean()
    table.loc["all"] = found.mean()
    missed = found[~found[args.diagnose]]
    table.loc[f"the {len(missed)} misses"] = missed.mean()
    print((100 * table).round(1).to_string())


if __name__ == "__main__":
    main()
