"""Check the user's event study, target and bounds."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from panelcf._utils.arrays import Floats, Ints
from panelcf.errors import PanelError, warn
from panelcf.sensitivity.event_study import EventStudy

# Tolerances on the correlation matrix. That of symmetry allows for a matrix read back from text.
_SINGULAR_TOL = 1e-10
_SYMMETRY_TOL = 1e-6
_MAX_BOUND = 1e100
_CONVENTION = "Period 1 is the first treated period and 0 the one before it."


def read_study(
    estimates: ArrayLike, cov: ArrayLike, periods: ArrayLike | None, reference: int | None
) -> EventStudy:
    """Order the estimates by period, rescale them, and give the reference period its zero."""
    values = _as_floats(estimates, "estimates")
    if values.ndim != 1:
        raise PanelError(f"estimates must be one number per period, but has shape {values.shape}.")
    times = _read_periods(estimates, periods, len(values))
    matrix = _as_floats(cov, "cov")
    if matrix.shape != (len(values), len(values)):
        raise PanelError(
            f"cov has shape {matrix.shape}, but there are {len(values)} estimates. "
            "Pass their full covariance matrix, not their standard errors."
        )
    if isinstance(cov, pd.DataFrame):
        labels = estimates.index if isinstance(estimates, pd.Series) else pd.Index(times)
        matrix = matrix[np.ix_(_positions(cov.index, labels), _positions(cov.columns, labels))]
    _check_finite(values, matrix, times)

    keep = np.argsort(times)
    if reference is not None:
        _check_reference(reference, values, matrix, times)
        reference = int(reference)
        keep = keep[times[keep] != reference]
    values, matrix, times = values[keep], matrix[np.ix_(keep, keep)], times[keep]
    _check_consecutive(times, reference)
    root = _checked_cholesky(matrix, times)
    if reference is not None:
        position = int(np.searchsorted(times, reference))
        times = np.insert(times, position, reference)
        values, root = np.insert(values, position, 0.0), np.insert(root, position, 0.0, axis=0)
    if reference == -1:
        warn(
            f"reference=-1 counts period 0 as untreated. {_CONVENTION} If your event study "
            "calls the first treated period 0, add 1 to the periods and pass reference=0."
        )
    scale = float(np.sqrt(matrix.diagonal().max()))
    return EventStudy(
        periods=times, estimates=values / scale, root=root / scale, scale=scale, reference=reference
    )


def read_target(target: object, study: EventStudy) -> Floats:
    """Return weights on the treated periods that sum to one."""
    last = int(study.periods[-1])
    if target is None:
        return np.full(last, 1 / last)
    if isinstance(target, Integral) and not isinstance(target, bool):
        target = {target: 1.0}
    if not isinstance(target, Mapping | pd.Series):
        raise PanelError(
            f"target must be a period, a mapping from periods to weights, or None; got {target!r}. "
            "For example, target={1: 30, 2: 24} averages two periods by their counts."
        )
    pairs = list(target.items())
    periods = [period for period, _ in pairs]
    for period in periods:
        if period not in range(1, last + 1):
            raise PanelError(
                f"The target includes period {period}, but the treated periods run from 1 to "
                f"{last}. Choose among those."
            )
    if len(set(periods)) < len(periods):
        raise PanelError("The target repeats a period. Give each period one weight.")
    given = _as_floats([weight for _, weight in pairs], "The target's weights")
    if given.ndim != 1 or not (np.isfinite(given).all() and (given >= 0).all() and given.any()):
        raise PanelError(
            "The target's weights must be one finite, non-negative number per period, and not "
            "all zero. Counts will do: they are scaled to sum to one."
        )
    weights = np.zeros(last)
    weights[np.array(periods, dtype=int) - 1] = given
    return weights / float(weights.sum())


def read_bounds(bounds: ArrayLike) -> Floats:
    """Return the bounds as a vector, in the order given."""
    values = np.atleast_1d(_as_floats(bounds, "bounds"))
    if values.ndim != 1 or not len(values):
        raise PanelError("bounds must be a number or a non-empty list, such as [0, 0.5, 1].")
    bad = values[~np.isfinite(values) | (values < 0)]
    if len(bad):
        raise PanelError(
            f"bounds must be finite and not negative; got {bad[0]:g}. A bound limits the size of "
            "the violation in both directions."
        )
    if values.max() > _MAX_BOUND:
        raise PanelError(f"A bound of {values.max():g} would overflow. Use smaller bounds.")
    return values


def _as_floats(values: object, what: str) -> Floats:
    try:
        if np.iscomplexobj(values):  # type: ignore[arg-type]
            raise TypeError("found complex values")
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise PanelError(f"{what} must be real numbers ({error}).") from None


def _read_periods(estimates: ArrayLike, periods: ArrayLike | None, n: int) -> Ints:
    if periods is None:
        if not isinstance(estimates, pd.Series):
            raise PanelError(
                "Pass periods=, the event time of each estimate, or give the estimates as a "
                f"Series indexed by event time. {_CONVENTION}"
            )
        times = _as_floats(estimates.index, "Without periods=, the labels of the estimates")
    else:
        times = _as_floats(periods, "periods")
    if times.shape != (n,):
        raise PanelError(
            f"periods has shape {times.shape}, but there are {n} estimates. Give one period each."
        )
    if not (np.all(np.abs(times) < 2**53) and np.all(times == np.round(times))):
        raise PanelError(f"periods must be whole numbers. {_CONVENTION}")
    unique, counts = np.unique(times, return_counts=True)
    if np.any(counts > 1):
        raise PanelError(
            f"Period {unique[counts > 1][0]:g} is repeated. Give one estimate per period."
        )
    return times.astype(int)


def _positions(axis: pd.Index, labels: pd.Index) -> Ints:
    """Find the estimates along one axis of a labelled covariance matrix."""
    if axis.is_unique and labels.is_unique and labels.isin(axis).all():
        return axis.get_indexer(labels)
    raise PanelError(
        "The labels of cov do not match those of the estimates. Label them alike, or pass "
        "cov.to_numpy() if they are already in the same order."
    )


def _check_finite(values: Floats, matrix: Floats, times: Ints) -> None:
    finite = np.isfinite(matrix)
    for what, good in (
        ("estimate", np.isfinite(values)),
        ("variance", finite.diagonal()),
        ("covariance", finite.all(axis=1)),
    ):
        if not good.all():
            raise PanelError(
                f"The {what} of period {times[~good][0]} is missing or infinite. Use only "
                "consecutive periods that all have estimates and standard errors."
            )


def _check_reference(reference: object, values: Floats, matrix: Floats, times: Ints) -> None:
    if isinstance(reference, bool) or not isinstance(reference, Integral) or int(reference) > 0:
        raise PanelError(
            "reference must be the untreated period that the estimates are measured against, "
            f"usually 0, or None if there is none; got {reference!r}. {_CONVENTION}"
        )
    listed = times == reference
    if values[listed].any() or matrix[listed].any() or matrix[:, listed].any():
        raise PanelError(
            f"Period {reference} is the reference, yet its estimate or variance is not zero. Pass "
            f"reference=None if every period is estimated. {_CONVENTION}"
        )


def _check_consecutive(times: Ints, reference: int | None) -> None:
    known = times if reference is None else np.sort(np.append(times, reference))
    if not np.any(known > 0):
        raise PanelError(f"There is no treated period among the estimates. {_CONVENTION}")
    if np.count_nonzero(known <= 0) < 2:
        raise PanelError(
            "Too few pre-treatment periods: both restrictions use the changes between them, so "
            "they need two placebo periods, or one and a reference period; got "
            f"{np.count_nonzero(times <= 0)}. Estimate more of them. {_CONVENTION}"
        )
    gaps = known[:-1][np.diff(known) > 1] + 1
    if len(gaps):
        advice = "Use only consecutive periods."
        if reference is None and gaps[0] == 0:
            advice = "If the estimates are measured against it, pass reference=0."
        elif reference is None and gaps[0] == -1:
            advice = (
                "If it is the reference and 0 the first treated period, add 1 to the periods and "
                "pass reference=0."
            )
        raise PanelError(
            f"Period {gaps[0]} is missing, and the restrictions compare each period with the "
            f"next. {advice}"
        )


def _checked_cholesky(matrix: Floats, times: Ints) -> Floats:
    """Check that a covariance matrix is positive definite, and return its Cholesky factor."""
    variances = matrix.diagonal()
    if np.any(variances <= 0):
        worst = int(np.argmin(variances))
        raise PanelError(
            f"cov is singular or invalid: period {times[worst]} has variance "
            f"{variances[worst]:g}. If it is the period that the estimates are measured against, "
            "name it with reference=."
        )
    se = np.sqrt(variances)
    correlation = matrix / se / se[:, None]
    if np.abs(correlation - correlation.T).max() > _SYMMETRY_TOL:
        raise PanelError(
            "cov is not symmetric. Check that its rows and columns follow the same order."
        )
    correlation = (correlation + correlation.T) / 2
    smallest = np.linalg.eigvalsh(correlation)[0]
    if smallest < -_SYMMETRY_TOL:
        raise PanelError(
            "cov is not positive definite, so some combination of the estimates has a negative "
            "variance. Compute all its entries from the same replications or the same regression."
        )
    if smallest < _SINGULAR_TOL:
        raise PanelError(
            f"cov is singular: the {len(times)} estimates do not vary independently. This happens "
            "with too few clusters or replications for so many periods. Use fewer periods or more "
            "replications."
        )
    return np.asarray(se[:, None] * np.linalg.cholesky(correlation))
