"""The weights of a mean of several models, from their errors on shared placebos."""

import numpy as np

from panelcf._types import Bools, Floats
from panelcf.solvers.simplex import simplex_weights
from panelcf.tuning.losses import Errors

# The pull towards the prior weights, as a share of the best member's loss.
_PULL = 0.5
# A smaller weight changes little, and would cost a fit in every draw.
_LEAST = 0.05
# How many standard errors make a difference clear.
_CLEAR = 2.0


def persistence(residuals: Floats, fitted: Bools) -> float:
    """Return the correlation of residuals in neighbouring periods, less two standard errors.

    It is 0 if that is negative.
    """
    pairs = fitted[:, 1:] & fitted[:, :-1] & np.isfinite(residuals[:, 1:] + residuals[:, :-1])
    early, late = residuals[:, :-1][pairs], residuals[:, 1:][pairs]
    size = float(np.linalg.norm(early) * np.linalg.norm(late))
    return max(float(early @ late) / size - _CLEAR / len(early) ** 0.5, 0.0) if size else 0.0


def beats(errors: Errors, simple: int, rivals: list[int], persistent: bool) -> bool:
    """Whether a rival predicts clearly better than the simple model.

    If the simple model's residuals are persistent, it is known to waste information, and a lower
    error is evidence enough.
    """
    gap, se = errors.gap(errors.square, simple)
    return bool(
        (gap + (not persistent) * _CLEAR * se < -1e-6 * errors.average(errors.square)[simple])[
            rivals
        ].any()
    )


def stack(errors: Errors, prior: Floats, atts: Floats, size: float, doubt: float) -> Floats:
    """Return the weights that minimise the error of an average over ``size`` units.

    The first of the k models is the factor model. Placebos cannot show a bias that comes from who
    is treated and when, but the models' ``atts`` can: where the factor model's lies further from
    the others' than the placebos allow, the excess is a squared bias. The share ``doubt`` of it is
    charged to the factor model, and the rest to the others, which shrink.
    """
    shares, bias = errors.weight / errors.weight.sum(), errors.average(errors.mean)
    rows = np.vstack([np.sqrt(shares / size)[:, None] * (errors.mean - bias), bias])
    pull = _PULL * max(float((rows**2).sum(axis=0).min()), 1e-300)
    first = 1.0 * (np.arange(len(prior)) == 0)
    apart = first - (1 - first) * prior / prior[1:].sum()
    excess = max((atts @ apart) ** 2 - _CLEAR**2 * np.sum((rows @ apart) ** 2), 0)
    unseen = np.sqrt(excess * np.array([[doubt], [1 - doubt]])) * [first, 1 - first]
    weights = simplex_weights(np.vstack([rows, unseen]), pull, prior)
    weights[weights < _LEAST] = 0
    return weights / weights.sum()
