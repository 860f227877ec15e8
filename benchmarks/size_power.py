"""How often each test rejects at the 5% level, when the assumptions hold and when they fail.

    python benchmarks/size_power.py [--only TEXT] [--jobs 2]

There are 100 units and 20 periods, with AR(1) errors of correlation 0.5 and variance 1. Half the
units are treated for 4 periods, starting between periods 9 and 13. The ife panels have one factor.
Each violation is half an error standard deviation: anticipation in the 2 periods before onset,
carryover in the 2 after exit, or a treated-group trend of that much every 10 periods.
"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from panels import block_panel, long_form, untreated_outcomes

from panelcf import fect

UNITS, PERIODS, SPELL = 100, 20, 4
INDEX = ["unit", "time"]
# Label, options, violations and samples.
ALL = ("none", "anticipation", "trend", "carryover")
RUNS = [
    ("fe, bootstrap", {"nboots": 500}, ALL, 1000),
    ("fe, jackknife", {"vartype": "jackknife"}, ("none",), 1000),
    ("fe, analytic", {"vartype": "analytic"}, ("none",), 1000),
    ("ife, bootstrap", {"method": "ife", "r": 1, "nboots": 100}, ("none",), 100),
]


def panel(violation, factor, seed, effect=1.0):
    rng = np.random.default_rng(seed)
    ever = np.arange(UNITS) < UNITS // 2
    onset = np.arange(PERIODS) - rng.integers(8, 13, (UNITS, 1)) + 1
    d = ever[:, None] & (onset >= 1) & (onset <= SPELL)
    shift = {
        "none": 0,
        "anticipation": (onset >= -1) & (onset <= 0),
        "trend": np.arange(PERIODS) / 10,
        "carryover": (onset > SPELL) & (onset <= SPELL + 2),
    }[violation]
    y = untreated_outcomes(rng, ever, PERIODS, factor) + effect * d + 0.5 * ever[:, None] * shift
    return long_form(y=y, d=d.astype(int))


def diagnostics(options, violation, seed):
    warnings.simplefilter("ignore")
    data = panel(violation, "r" in options, seed)
    res = fect("y ~ d", data, INDEX, seed=seed, n_jobs=1, **options)
    placebo, pretrend, carryover = res.placebo_test(), res.pretrend_test(5), res.carryover_test()
    return [
        *(placebo.pvalue, pretrend.f_pvalue, carryover.pvalue),
        *(placebo.tost_pvalue, pretrend.tost_pvalue, carryover.tost_pvalue),
    ]


def whole_diagnosis(violation, seed):
    warnings.simplefilter("ignore")
    data = panel(violation, False, seed)
    diagnosis = fect("y ~ d", data, INDEX, nboots=200, seed=seed, n_jobs=1).diagnose()
    return diagnosis.tests["pretrend"].slope_pvalue, diagnosis.conclusion.pvalue


def at_the_stated_power(seed):
    """Return the slope's p-values under the trends that power() gives for another sample."""
    warnings.simplefilter("ignore")

    def test(data):
        return fect("y ~ d", data, INDEX, nboots=200, seed=seed, n_jobs=1).pretrend_test(loo=False)

    data, slopes = panel("none", False, seed), test(panel("none", False, seed + 10**6)).power()
    trend = data["time"] * (data["unit"] < UNITS // 2)
    return [test(data.assign(y=data["y"] + s * trend)).slope_pvalue for s in slopes["slope"]]


def on_the_boundary(seed):
    """Return the TOST p-values when the hidden periods are off by exactly the threshold."""
    warnings.simplefilter("ignore")
    before, after = (
        fect("y ~ d", panel(violation, False, seed), INDEX, nboots=500, seed=seed)
        for violation in ("anticipation", "carryover")
    )
    return before.placebo_test(2, 0.5).tost_pvalue, after.carryover_test(2, 0.5).tost_pvalue


def sharp_null(effect, seed):
    """Return the permutation p-value for 50 treated units, and the conformal one for one."""
    warnings.simplefilter("ignore")
    many = fect("y ~ d", panel("none", False, seed, effect), INDEX, se=False, seed=seed, n_jobs=1)
    one = block_panel(1, 40, 40, 6, False, seed).eval(f"y = y + {4 * effect - 1} * d")
    single = fect("y ~ d", one, INDEX, se=False)
    return many.permutation_test(99).pvalue, single.conformal_test().pvalue


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="run the rows whose label holds this text")
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()

    def row(label, samples, function, *arguments):
        if given.only in label:
            pvalues = Parallel(given.jobs)(delayed(function)(*arguments, s) for s in range(samples))
            rates = " | ".join(f"{100 * x:.1f}" for x in np.mean(np.array(pvalues) <= 0.05, axis=0))
            print(f"| {label} | {samples:,} | {rates} |", flush=True)

    print("| fit | violation | samples | placebo | pretrend F | carryover | and their TOSTs |")
    for label, options, violations, samples in RUNS:
        for violation in violations:
            row(f"{label} | {violation}", samples, diagnostics, options, violation)
    print("| fit | violation | samples | linear trend | conclusion |")
    for violation in ALL:
        label = f"conclusion | {violation}"
        row(label, 1000 if violation == "none" else 200, whole_diagnosis, violation)
    print("| case | samples | power 0.5 | power 0.8 |")
    row("linear trend, at the stated power", 1000, at_the_stated_power)
    print("| case | samples | placebo TOST | carryover TOST |")
    row("violation equal to the threshold", 1000, on_the_boundary)
    print("| case | samples | permutation | conformal |")
    for effect in (0, 0.5):
        row(f"effect of {effect}, and of {4 * effect} for conformal", 1000, sharp_null, effect)


if __name__ == "__main__":
    main()
