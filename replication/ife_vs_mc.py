"""Appendix D.2: how well IFEct and MC predict untreated outcomes as the factors multiply."""

import numpy as np
from _harness import at_least, run
from _montecarlo import STYLES, add_mean, draw_means, repeat, sample_model, study_command
from matplotlib.ticker import LogLocator

from panelcf import CV, datasets

MOST_FACTORS, TOLERANCE = 9, 1e-3
TRUE, SEARCHED, MC, EARLY = LABELS = (
    "IFEct, true r",
    "IFEct, cross-validated r",
    "MC",
    "EM stopped early, true r",
)
#: The sign of IFEct's error less MC's, at the two ends of the paper's figure.
PUBLISHED = {
    (1, TRUE): "below 0",
    (MOST_FACTORS, TRUE): "above 0",
    (MOST_FACTORS, SEARCHED): "above 0",
}


def em(y, treated, start, r, tolerance=TOLERANCE):
    """Run appendix A.1's algorithm until a step moves the fitted grid by under ``tolerance``."""
    fitted = start
    while True:
        filled = np.where(treated, fitted, y)
        additive = filled.mean(axis=0) + filled.mean(axis=1, keepdims=True) - filled.mean()
        rest = filled - additive
        factors = np.linalg.eigh(rest.T @ rest).eigenvectors[:, -r:]
        previous, fitted = fitted, additive + rest @ factors @ factors.T
        if np.linalg.norm(fitted - previous) <= tolerance * np.linalg.norm(previous):
            return fitted


def prediction_errors(seed, r, sigma, max_rank):
    """Return the treated counterfactuals' mean squared errors by `LABELS`, then the rank chosen."""
    data = datasets.simulate("factors", seed=seed, r=r, sigma=sigma)
    model = sample_model(data, seed, se=False)

    def grid(values):
        return data.assign(v=values).pivot(index="unit", columns="time", values="v").to_numpy()

    treated, truth = grid(data["d"] == 1), grid(data["y0"])
    searched = model.fit("ife", r=(0, max_rank), cv=CV()) if max_rank else None
    fits = model.fit("ife", r=r), searched, model.fit("mc", cv=CV())
    predictions = [np.nan if fit is None else grid(fit.fittedvalues) for fit in fits]
    predictions.append(em(grid(data["y"]), treated, grid(model.fit().fittedvalues), r))
    errors = [np.mean((predicted - truth)[treated] ** 2) for predicted in predictions]
    return *errors, searched.r if max_rank else np.nan


def record_setting(record, r, errors, chosen):
    for label, own in errors.items():
        add_mean(record, f"r = {r}: MSPE of {label}", own)
    for label, own in errors.items():
        if label != MC:
            published = PUBLISHED.get((r, label), "")
            add_mean(record, f"r = {r}: {label}, less MC", own - errors[MC], published)
    if SEARCHED in errors:
        add_mean(record, f"r = {r}: factors chosen", chosen)


def replicate(given, record):
    ranks, options = sorted(set(given.factors)), (given.sigma, given.max_rank)
    rows = [repeat(given, record, f"r = {r}", prediction_errors, r, *options) for r in ranks]
    *columns, chosen = np.moveaxis(rows, 2, 0)
    errors = dict(zip(LABELS, columns, strict=True))
    if not given.max_rank:
        del errors[SEARCHED]
    for i, r in enumerate(ranks):
        record_setting(record, r, {label: own[i] for label, own in errors.items()}, chosen[i])
    with record.figure("mspe") as (ax,):
        for label, own in errors.items():
            draw_means(ax, ranks, own, label, STYLES[LABELS.index(label)])
        ax.set(xlabel="Number of factors", ylabel="Mean squared prediction error", xticks=ranks)
        ax.set_yscale("log")
        ax.yaxis.set_minor_locator(LogLocator(subs=(1.5, 2, 3, 4, 5, 7)))
        for set_formatter in (ax.yaxis.set_major_formatter, ax.yaxis.set_minor_formatter):
            set_formatter("{x:g}")
        ax.legend(frameon=False)
    record.note(
        f"The error's variance is {given.sigma**2:g}, which no estimator can beat, and the factors "
        "together have variance 1. The paper does not state the former for this study. The larger "
        "it is, the sooner a factor is lost in it and MC takes the lead; --sigma sets it."
    )
    record.note(
        "Least squares with weak factors fits noise and extrapolates it. The paper's EM algorithm, "
        f"started at FEct and stopped at a relative change of {TOLERANCE:g}, goes only part of the "
        "way there. It is shown for comparison and is not an estimator of panelcf."
    )


if __name__ == "__main__":
    parser = study_command(__doc__, samples=500, bootstrap=False)
    add = parser.add_argument
    add(
        "--factors",
        type=at_least(1),
        nargs="+",
        default=range(1, MOST_FACTORS + 1),
        help=f"the true numbers of factors; default: 1 to {MOST_FACTORS}",
    )
    add("--sigma", type=at_least(0, float), default=2.0, help="the error's SD; default: 2")
    add(
        "--max-rank",
        type=at_least(0),
        default=MOST_FACTORS,
        help=f"the largest r to cross-validate; default: {MOST_FACTORS}. 0 skips this slow search.",
    )
    run("ife_vs_mc", parser, replicate)
