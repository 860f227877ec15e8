"""IFEct: a fixed number of latent factors, penalised only when the data cannot support them."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.linalg import lapack

from panelcf._memory import require
from panelcf._text import counted
from panelcf._types import Bools, Floats
from panelcf.errors import PanelError
from panelcf.solvers.descent import descend, flat_direction
from panelcf.solvers.estimator import Estimator, Settings, Stopping
from panelcf.solvers.fe import FixedEffects
from panelcf.solvers.newton import Grid, Point
from panelcf.solvers.problem import Problem, Resample, Unidentified, remainder
from panelcf.solvers.rows import RowRegressions
from panelcf.solvers.shared import Shared, SharedEstimator
from panelcf.solvers.spectrum import Spectrum

#: The largest mean leverage over the imputed cells that the automatic ridge accepts.
LEVERAGE_LIMIT = 10.0
#: Penalties, in units of sigma * (sqrt(N) + sqrt(T)), the largest singular value of pure noise.
LADDER = (0.0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
#: Those that compete with least squares in cross-validation, in the same units.
TUNED = (0.3, 0.1)

# A search whose leverage passes this has run away; finishing it would only confirm that.
RUNAWAY = 30 * LEVERAGE_LIMIT
# So has one in which some period would have this leverage for a unit, even a period that the unit
# lacks: its loadings are then set by rounding error.
SINGULAR = 1e6
_MOST_FACTORS = 5
EM_STEPS = 10
NEWTON_STEPS = 500


@dataclass(frozen=True)
class InteractiveEffects(SharedEstimator):
    """``y_it = x_it' beta + alpha_i + xi_t + lambda_i' f_t`` with ``r`` factors.

    ``ridge`` multiplies ``|loadings|^2 + |factors|^2``, in the outcome's units. None takes the
    lowest rung of ``LADDER`` at which the fit converges to a unique imputation whose mean
    leverage is within ``LEVERAGE_LIMIT``.

    ``start`` is not used. The objective has local minima, and a draw started at the main fit
    stays in its basin, which understates the standard error where the factors are weak.
    """

    r: int
    ridge: float | None = None

    can_overreach = True

    def describe(self) -> str:
        return f"IFEct (r={self.r}{f', ridge {self.ridge:.3g}' if self.ridge else ''})"

    def solve(self, sample: Resample, stopping: Stopping, start: Floats | None) -> Shared:
        if self.r == 0 or sample.sigma <= 1e-12:
            additive = FixedEffects().solve(sample, stopping, start)
            return replace(additive, factors=np.zeros((len(sample.periods), self.r)))
        if self.r > _largest_rank(sample):
            raise Unidentified(f"{self.r} factors need more units and periods")
        search = _Search(sample, self.r, stopping)
        if self.ridge is not None:
            shared, mean_leverage = search.run(self.ridge / sample.problem.scale, np.inf)
            if np.isinf(mean_leverage):
                raise Unidentified("least squares leaves some imputed values arbitrary")
            return shared
        return _climb(search, sample)


def candidates(problem: Problem, treated: Bools, settings: Settings) -> list[Estimator]:
    """Return a model for each rank asked for, or for the default ones that the data can carry.

    Where both the rank and the ridge are open, each rank follows again under each tuned penalty.
    """
    sample, ranks = Resample(problem), settings.ranks
    history = np.count_nonzero(problem.weight[treated.any(axis=1)], axis=1).max()
    most = max(min(_largest_rank(sample), int(history) - sample.own.shape[1]), 0)
    if ranks is None:
        ranks = tuple(range(min(_MOST_FACTORS, most) + 1))
    elif ranks[-1] > most:
        n, t = sample.y.shape
        kind = "unit" if problem.donors is None else "never-treated unit"
        raise PanelError(
            f"The data cannot carry a rank of r={ranks[-1]}: there are "
            f"{counted(n, kind)} and {counted(t, 'period')}, and no treated unit has more than "
            f"{counted(history, 'untreated period')}. Use r={most} or less."
        )
    _check_memory(sample, ranks[-1])
    models: list[Estimator] = [
        InteractiveEffects(r, settings.ridge) if r else FixedEffects() for r in ranks
    ]
    if settings.tune_ridge and settings.ridge is None and len(ranks) > 1:
        noise = _noise(sample) * problem.scale
        models += [InteractiveEffects(r, share * noise) for share in TUNED for r in ranks if r]
    return models


def _check_memory(sample: Resample, r: int) -> None:
    """Newton's method holds several Hessians, with a row for each factor in each period or unit."""
    n, t = sample.y.shape
    side = (r + 1) * (min(n, t) if sample.structure.further is None else t)
    require(40 * side**2 * (r > 0), f"A rank of r={r}", 'Lower r, or use method="mc".')


def _noise(sample: Resample) -> float:
    """Return the largest singular value that FEct's residuals would have as pure noise."""
    return float(sample.sigma * (np.sqrt(sample.n_units) + np.sqrt(len(sample.periods))))


def _largest_rank(sample: Resample) -> int:
    """Return the most factors that leave anything to estimate them from."""
    n, t = sample.y.shape
    return max(min(n - sample.structure.time_effects, t - sample.own.shape[1]) - 1, 0)


def _climb(search: "_Search", sample: Resample) -> Shared:
    """Return the fit at the lowest acceptable rung."""
    noise = _noise(sample)
    for rung, share in enumerate(LADDER):
        shared, mean_leverage = search.run(share * noise, RUNAWAY)
        # A user who cut the iterations short asked for an unconverged fit, not for a penalty.
        cut_short = shared.iterations == search.stopping.max_iter < NEWTON_STEPS
        if (shared.converged or cut_short) and mean_leverage <= LEVERAGE_LIMIT:
            return replace(shared, rung=rung)
    return replace(shared, rung=len(LADDER) - 1)


class _Search:
    """One sample laid out for Newton steps, with the starting point that all penalties share."""

    def __init__(self, sample: Resample, r: int, stopping: Stopping) -> None:
        self.sample, self.stopping = sample, stopping
        structure, (n, t) = sample.structure, sample.y.shape
        plain = structure.further is None
        self.flip = plain and t > n
        self.constant = plain and not (structure.unit_effects or structure.time_effects)
        self.kept = sample.additive.kept
        x, inside = sample.x[self.kept], sample.additive.inside
        if self.constant:
            x, inside = np.concatenate([x, np.ones((1, n, t))]), np.insert(inside, -1, 0, axis=1)
        self.grid = Grid(
            self._turn(sample.y),
            self._turn(x),
            self._turn(sample.weight),
            self._turn(sample.imputed | (sample.weight > 0)) > 0,
            np.ones((n, int(structure.time_effects))) if self.flip else sample.own,
            structure.unit_effects if self.flip else plain and structure.time_effects,
            None if structure.further is None else structure.further.design,
            np.ones(t) if self.flip else sample.counts,
            sample.counts if self.flip else np.ones(t),
            inside if len(inside) else None,
        )
        if r not in sample.starts:
            sample.starts[r] = self._starting_point(r)
        self.start = sample.starts[r]

    def _turn(self, grid: np.ndarray) -> Floats:
        return np.ascontiguousarray(grid.swapaxes(-1, -2)) if self.flip else grid

    def _starting_point(self, r: int) -> tuple[Floats, Floats, Floats]:
        sample = self.sample
        low_rank, factors = _expectation_maximisation(sample, r)
        slopes, offset, extra = sample.linear_part(sample.y - low_rank)
        all_slopes = np.append(slopes[self.kept], [offset[0]] if self.constant else [])
        if not self.flip:
            return all_slopes, offset * self.grid.column_effects, factors
        rows = RowRegressions(sample.cell_weight, sample.own, factors, 1e-3)
        z = remainder(sample.y, sample.x, sample.structure, slopes, offset, extra)
        own = rows.coefficients(z)
        return all_slopes, own[0] * rows.first_factor, own[rows.first_factor :].T

    def run(self, penalty: float, give_up: float) -> tuple[Shared, float]:
        """Minimise under ``penalty``; return the fit and its mean leverage.

        The leverage is infinite when the imputed values are not unique.
        """
        grid = replace(
            self.grid,
            row_penalty=penalty * self.grid.row_penalty,
            column_penalty=penalty * self.grid.column_penalty,
        )
        point, converged, firm, steps = Point(grid, *self.start), False, False, 0
        limit = min(self.stopping.max_iter, NEWTON_STEPS)
        path = descend(point, self.stopping.under(penalty))
        for point, converged, firm in islice(path, limit):  # noqa: B007
            steps += 1
            if converged or (give_up < np.inf and self._leverage(point, penalty) > give_up):
                break
        mean_leverage = self._leverage(point, penalty)
        if penalty == 0 and mean_leverage <= give_up and self._arbitrary(point, firm):
            mean_leverage = np.inf
        slopes = np.zeros(len(self.sample.x))
        slopes[self.kept] = point.slopes[: len(self.kept)]
        offset, factors = self._period_part(point)
        shared = Shared(
            slopes,
            offset,
            point.extra,
            factors,
            penalty=penalty,
            converged=converged,
            iterations=steps,
        )
        return shared, mean_leverage

    def _period_part(self, point: Point) -> tuple[Floats, Floats]:
        offset, factors = point.offset, point.factors
        if self.flip:
            offset, factors = point.coefficients[0] * point.rows.first_factor, point.loadings.T
        return offset + (point.slopes[-1] if self.constant else 0), factors

    def _leverage(self, point: Point, penalty: float) -> float:
        """Return the mean leverage of the imputed cells, less what known trends bring."""
        sample = self.sample
        weight, shares = sample.targets
        rows = RowRegressions(weight, sample.own, self._period_part(point)[1], penalty)
        constant = int(sample.structure.unit_effects)
        if rows.first_factor == constant:
            own = rows.leverage()
        else:
            # Trends add leverage of their own, and magnify the factors' by as much.
            trends = rows.leverage(slice(constant, rows.first_factor))
            own = rows.leverage(slice(rows.first_factor, None)) / (1 + trends)
            own += rows.leverage(slice(constant))
        mean = float(np.vdot(own, shares))
        return max(mean, 2 * RUNAWAY) if own.max(initial=0) > SINGULAR else mean

    def _arbitrary(self, point: Point, firm: bool) -> bool:
        """Whether an unpenalised imputed value can change while no fitted value does."""
        sample, r = self.sample, len(point.loadings)
        fitted, (weight, shares) = sample.weight > 0, sample.targets
        short_units = (weight > 0).sum(axis=1) < r + sample.own.shape[1]
        short_periods = fitted.sum(axis=0) < r + sample.structure.time_effects
        if shares[short_units].any() or shares[:, short_periods].any():
            return True
        direction = None if firm else flat_direction(point)
        if direction is None:
            return False
        if sample.problem.donors is not None:  # the other units' imputations rest on every factor
            return True
        change = np.abs(point.moved(1e-4 * direction).residual - point.residual)
        change = change.T if self.flip else change
        return bool(change[sample.imputed].max(initial=0) > 1e-8 + 1e3 * change[fitted].max())


def _expectation_maximisation(sample: Resample, r: int) -> tuple[Floats, Floats]:
    """Take a few steps of the paper's algorithm from FEct; return the low-rank part and factors.

    After the first, each step updates the leading vectors by one power iteration.
    """
    root, share = np.sqrt(sample.counts)[:, None], np.minimum(sample.cell_weight, 1)
    leading = Spectrum(root * share * sample.residual, lambda values: values[:r])
    low_rank, factors = leading.left @ leading.right.T / root, leading.right
    for _ in range(EM_STEPS - 1):
        filled = sample.y - low_rank
        filled -= sample.additive.explain(filled)
        filled *= share
        filled += low_rank
        turned = filled.T @ (sample.counts[:, None] * (filled @ factors))
        factors = lapack.dorgqr(*lapack.dgeqrf(turned)[:2])[0]
        low_rank = filled @ factors @ factors.T
    return low_rank, factors
