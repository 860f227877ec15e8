"""Appendix D.3: how often the F test and the TOST back FEct as a confounder grows."""

import numpy as np
from _harness import at_least, run
from _montecarlo import (
    STYLES,
    add_mean,
    draw_means,
    repeat,
    sample_model,
    study_command,
    true_att,
)

from panelcf import datasets

UNITS, SIGMA, ALPHA = (100, 300), 2.0, 0.05
RESIDUALS = {"leave-one-out": True, "in-sample": False}
TESTS = ("TOST", "F test")
#: How the paper describes each test's share of passes as the bias grows.
PUBLISHED = {
    (100, "TOST"): "drops quickly",
    (100, "F test"): "stays high",
    (300, "TOST"): "high, then drops",
    (300, "F test"): "drops quickly",
}


def verdicts(seed, n_units, k, nboots, periods):
    """Return FEct's error in error SDs, then whether each test passes on each kind of residual."""
    data = datasets.simulate("confounder", seed=seed, n_units=n_units, k=k, sigma=SIGMA)
    fit = sample_model(data, seed).fit(nboots=nboots, use_t=False)
    row = [(fit.att - true_att(data)) / SIGMA]
    for loo in RESIDUALS.values():
        test = fit.pretrend_test(periods, loo=loo)
        row += [test.tost_pvalue < ALPHA, test.f_pvalue >= ALPHA]
    return row


def study(given, record, n_units, axes):
    strengths = sorted(set(given.strengths))
    options = given.nboots, given.periods
    labels = [f"N = {n_units}, k = {k:g}" for k in strengths]
    rows = np.array(
        [
            repeat(given, record, label, verdicts, n_units, k, *options)
            for label, k in zip(labels, strengths, strict=True)
        ]
    )
    bias, columns = rows[:, :, 0], iter(np.moveaxis(rows[:, :, 1:], 2, 0))
    for label, own in zip(labels, bias, strict=True):
        add_mean(record, f"{label}: bias", own)
    for ax, residuals in zip(axes, RESIDUALS, strict=True):
        for test, style in zip(TESTS, STYLES, strict=False):
            passes, published = next(columns), PUBLISHED[n_units, test]
            for label, own in zip(labels, passes, strict=True):
                add_mean(record, f"{label}: {residuals} {test} passes", own, published)
                published = ""
            draw_means(ax, bias.mean(axis=1), passes, test, style)
        ax.set(title=f"N = {n_units}, {residuals}", ylim=(-0.04, 1.04))
        ax.set(xlabel="Bias, in standard deviations of the error", ylabel="Share that passes")
        ax.label_outer()


def replicate(given, record):
    with record.figure("passes", len(UNITS), len(RESIDUALS), sharex=True, sharey=True) as axes:
        for n_units, column in zip(UNITS, axes.reshape(len(RESIDUALS), -1).T, strict=True):
            study(given, record, n_units, column)
        axes[0].figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
        )
    record.note(
        "The paper does not say which residuals or how many periods this study tests. With 50 "
        "treated and 50 other units, a leave-one-out error has a standard error of 0.2 error SDs, "
        "so the TOST needs every period within 0.03 SDs of zero and all but never passes, even "
        "without a confounder; with 150 of each, within 0.17. In-sample residuals are half as "
        "large, and give the paper's pattern."
    )


if __name__ == "__main__":
    parser = study_command(__doc__, samples=600)
    parser.add_argument(
        "--strengths",
        type=at_least(0, float),
        nargs="+",
        default=(0, 0.1, 0.2, 0.4, 0.6, 0.8),
        help="values of k; default: 0 0.1 0.2 0.4 0.6 0.8",
    )
    parser.add_argument(
        "--periods", type=at_least(1), help="periods before onset to test; default: 29 of the 30"
    )
    run("f_vs_tost", parser, replicate)
