"""Weighted least squares on unit effects, period effects and covariates, solved directly.

In repeated cross-sections a cell holds several rows. Their sum of squares is that of the cell
means, plus a within-cell sum of squares in which only the slopes appear. So a model of the cell
means becomes a model of the rows by adding that second sum.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf.optimize.absorb import Absorber

# A column is collinear when less than this share of its norm is left after partialling out the
# effects and the columns before it. R's lm() has the same tolerance.
_COLLINEARITY_TOL = 1e-7
# Where the data's own rounding error is known, the tolerance is that plus this arithmetic error.
_ARITHMETIC_ERROR = 1e-12


@dataclass(frozen=True)
class WithinCellMoments:
    """The within-cell moments of the covariates and the outcome, in repeated cross-sections.

    They are stored as M deviations from the cell means, whose cross products in a cell are its
    covariances.

    Attributes
    ----------
    unit, period : (M,)
    x : (p, M)
    y : (M,)
    """

    unit: Ints
    period: Ints
    x: Floats
    y: Floats

    def take(self, units: Ints, periods: Ints) -> "WithinCellMoments":
        """Restrict to these units and periods, which are in ascending order."""
        unit, period = _positions(self.unit, units), _positions(self.period, periods)
        kept = (unit >= 0) & (period >= 0)
        return WithinCellMoments(unit[kept], period[kept], self.x[:, kept], self.y[kept])

    def covariates(self, which: Ints) -> "WithinCellMoments":
        """Restrict to these covariates."""
        return replace(self, x=self.x[which])

    def weighted(self, weight: Floats) -> Floats:
        """Return the (p + 1, M) deviations of ``x`` and then ``y``, under (N, T) cell weights."""
        return np.asarray(np.vstack([self.x, self.y]) * np.sqrt(weight[self.unit, self.period]))

    def root(self, weight: Floats) -> Floats:
        """Return the (p, p + 1) QR factor that replaces all the deviations in least squares."""
        p = len(self.x)
        root = np.zeros((p, p + 1))
        if self.y.size:
            triangle = np.asarray(np.linalg.qr(self.weighted(weight).T, mode="r"))[:p]
            root[: len(triangle)] = triangle
        return root

    def by_cell(self, values: Floats, weight: Floats) -> Floats:
        """Sum a value for each deviation by cell, and weight the sums."""
        sums = np.bincount(self.unit * weight.shape[1] + self.period, values, weight.size)
        return sums.reshape(weight.shape) * weight

    def by_unit(self, weight: Floats) -> Floats:
        """Return each unit's (N, p + 1, p + 1) cross products."""
        columns = self.weighted(weight)
        sums = np.empty((len(weight), len(columns), len(columns)))
        for a, b in zip(*np.triu_indices(len(columns)), strict=True):
            sums[:, a, b] = sums[:, b, a] = np.bincount(
                self.unit, columns[a] * columns[b], len(weight)
            )
        return sums


def _positions(codes: Ints, kept: Ints) -> Ints:
    """Return the position of each code among those kept, or -1."""
    position = np.full(max(codes.max(initial=0), kept.max(initial=0)) + 1, -1)
    position[kept] = np.arange(len(kept))
    return position[codes]


class TwoWayEffects:
    """The normal equations of ``a_i + b_t``, factored once.

    The longer dimension is partialled out, which leaves a dense system the size of the shorter.
    With neither set of effects there is still a constant, which is returned in ``b``. Every row
    or column of ``weight`` that has an effect must have a positive entry.
    """

    redundant = 0

    def __init__(self, weight: Floats, unit_effects: bool, time_effects: bool) -> None:
        self.unit_effects, self.time_effects = unit_effects, time_effects
        self._transposed = unit_effects and time_effects and weight.shape[1] > weight.shape[0]
        w = weight.T if self._transposed else weight
        # Products with ones are several times faster than sums along a short axis.
        self._ones = np.ones(w.shape[0]), np.ones(w.shape[1])
        self._row_total, self._column_total = w @ self._ones[1], self._ones[0] @ w
        self._components: tuple[Ints, Ints] | None = None
        if unit_effects and time_effects:
            self._share = w / self._row_total[:, None]
            links = w.T @ self._share
            components = _component_labels(links > 0)
            # In each connected set a constant can move between a and b; this term fixes it.
            total = self._column_total
            system = (total / np.bincount(components, total)[components])[:, None] * total
            if components.any():
                self._components = components[(w > 0).argmax(axis=1)], components
                system *= components[:, None] == components
            system -= links
            system.flat[:: len(system) + 1] += total
            self._factor, failed = lapack.dpotrf(system)
            if failed:
                raise np.linalg.LinAlgError(
                    "The normal equations of the fixed effects are not positive definite"
                )

    def solve(self, rhs: Floats) -> tuple[Floats, Floats]:
        """Return ``a`` (N) and ``b`` (T); ``rhs = weight * z`` gives the fit to ``z``."""
        rhs = rhs.T if self._transposed else rhs
        rows, columns = rhs.dot(self._ones[1]), self._ones[0].dot(rhs)
        if self.unit_effects and self.time_effects:
            b = lapack.dpotrs(self._factor, columns - rows.dot(self._share))[0]
            a = rows / self._row_total - self._share.dot(b)
            return (b, a) if self._transposed else (a, b)
        if self.unit_effects:
            return rows / self._row_total, np.zeros_like(columns)
        if self.time_effects:
            return np.zeros_like(rows), columns / self._column_total
        return np.zeros_like(rows), np.full_like(columns, rows.sum() / self._row_total.sum())

    def shared(self, rhs: Floats) -> tuple[Floats, Floats]:
        """Return the period effects ``b``, and an empty array for the absorbed effects."""
        return self.solve(rhs)[1], np.empty(0)

    def fitted(self, rhs: Floats) -> Floats:
        """Return ``a_i + b_t`` on every cell."""
        a, b = self.solve(rhs)
        return a[:, None] + b

    def inverse(self) -> tuple[Floats, Floats]:
        """Return the inverse of the normal equations of ``(a, b)``, as ``diag(d) + R R'``.

        The first array has the N rows of ``[d, R]`` that belong to ``a``, and the second the rest.
        """
        n, t = len(self._row_total), len(self._column_total)
        both = self.unit_effects and self.time_effects
        rows, columns = (np.zeros((size, 1 + (t if both else 1))) for size in (n, t))
        if self.unit_effects:
            rows[:, 0] = 1 / self._row_total
        if both:
            columns[:, 1:] = lapack.dtrtri(self._factor)[0]
            rows[:, 1:] = self._share @ -columns[:, 1:]
        elif self.time_effects:
            columns[:, 0] = 1 / self._column_total
        elif not self.unit_effects:
            columns[:, 1] = self._row_total.sum() ** -0.5
        return (columns, rows) if self._transposed else (rows, columns)

    def unidentified(self) -> Bools | None:
        """Return the cells whose unit and period lie in different connected sets, if any."""
        if self._components is None:
            return None
        disconnected: Bools = self._components[0][:, None] != self._components[1]
        return disconnected.T if self._transposed else disconnected

    @property
    def rank(self) -> int:
        """The number of free parameters."""
        rows, columns = len(self._row_total), len(self._column_total)
        if self.unit_effects and self.time_effects:
            return (
                rows
                + columns
                - (1 if self._components is None else int(self._components[1].max()) + 1)
            )
        return rows if self.unit_effects else columns if self.time_effects else 1


def _component_labels(links: Bools) -> Ints:
    """Label the connected components of a graph, given its adjacency matrix."""
    if links.all(axis=1).any():
        return np.zeros(len(links), dtype=np.intp)
    return connected_components(csr_array(links.astype(float)), directed=False)[1]


class AdditiveRegression:
    """The regression of a grid on covariates and fixed effects, factored once.

    With `WithinCellMoments` the grid holds cell means, and this is the regression of their rows.
    ``rounding`` is the (2, p) `Panel.rounding` of the user's own covariates, which then sets the
    tolerance for collinearity.

    Attributes
    ----------
    kept : (k,) int
        The covariates that are not collinear with the effects and the earlier covariates.
    within : (k, N, T)
        Their within transformation: the covariates less their fitted effects, on every cell.
    profile : (k, T)
        Those fitted effects in the first unit: under two-way effects, the period effects.
    triangle : (k, k)
        ``R`` in the QR decomposition of the weighted ``within`` and the within-cell deviations.
    inside : (q, k + 1)
        `WithinCellMoments.root` for those covariates and the outcome; no rows in a panel.
    moments : (k,)
        The within-cell cross products of those covariates with the outcome.
    relations : list of ((p,), float)
        The combinations of the covariates that the effects span, each with its tolerance.
    null_direction : (p,)
        A generic change of the slopes that moves no fitted cell; zero if there is none.
    unidentified : (N, T) bool or None
        The cells whose prediction the fitted cells do not determine.
    """

    def __init__(
        self,
        effects: TwoWayEffects | Absorber,
        weight: Floats,
        x: Floats,
        within_cells: WithinCellMoments | None = None,
        rounding: Floats | None = None,
    ) -> None:
        self.effects, self.weight, self.within_cells = effects, weight, within_cells
        self.unidentified = effects.unidentified()
        within, norm, total = np.empty_like(x), np.empty(len(x)), weight.sum()
        profile, mean_norm = np.empty((len(x), weight.shape[1])), np.empty(len(x))
        for j, column in enumerate(x):
            mean = np.vdot(weight, column) / total
            centred = column - mean
            weighted = weight * centred
            np.subtract(centred, effects.fitted(weighted), out=within[j])
            profile[j] = centred[0] - within[j, 0]
            # The second term is the rounding error of a column that is constant.
            norm[j] = np.sqrt(np.vdot(weighted, centred) + 1e-12 * total * mean**2)
            mean_norm[j] = np.sqrt(total) * abs(mean)
        full_r = _weighted_qr_r(within, weight)
        if rounding is not None and (np.abs(full_r.diagonal()) < 1e-4 * norm).any():
            for column in within:  # a second pass removes the rounding error of the first
                column -= effects.fitted(weight * column)
            full_r = _weighted_qr_r(within, weight)
        if within_cells is not None:
            root = within_cells.root(weight)
            full_r = _qr_r(np.vstack([full_r, root[:, :-1]])) if len(x) else full_r
            norm = np.hypot(norm, np.linalg.norm(root[:, :-1], axis=0))
        else:
            root = np.empty((0, len(x) + 1))
        tolerance, errors = _COLLINEARITY_TOL * norm, np.zeros((2, len(x)))
        if rounding is not None:
            errors = rounding * np.hypot(norm, mean_norm) + _ARITHMETIC_ERROR * (
                norm + mean_norm / 10
            )
            tolerance = np.where(np.linalg.norm(full_r, axis=0) <= errors[0], np.inf, errors[1])
        self.kept, self.triangle = _drop_collinear(full_r, tolerance, errors[1])
        self.inside = root[:, [*self.kept, -1]]
        self.moments = root[:, -1] @ self.inside[:, :-1]
        self.within = within if len(self.kept) == len(x) else within[self.kept]
        self.relations: list[tuple[Floats, float]] = []
        self.profile, self.null_direction = profile[self.kept], np.zeros(len(x))
        for j in np.setdiff1d(np.arange(len(x)), self.kept) if len(self.kept) < len(x) else ():
            moments = root[:, j] @ self.inside[:, :-1]
            self._record_collinearity(j, within[j], norm=norm[j], moments=moments, errors=errors[0])

    def _record_collinearity(
        self, j: int, column: Floats, norm: float, moments: Floats, errors: Floats
    ) -> None:
        """Record how covariate ``j`` is collinear, and flag the cells where that does not hold."""
        slopes = self.slopes(self.weight * column, moments)
        gap = np.abs(column - np.tensordot(slopes, self.within, 1))
        if (within_cells := self.within_cells) is not None:
            rest = within_cells.x[j] - slopes @ within_cells.x[self.kept]
            gap += np.sqrt(within_cells.by_cell(rest**2, np.ones_like(gap)))
        rms = norm / np.sqrt(self.weight.sum())
        relation = np.zeros(len(self.null_direction))
        tolerance = 1e3 * _COLLINEARITY_TOL * rms + 1e-9 * np.abs(column).max()
        relation[j], relation[self.kept] = 1, -slopes
        tolerance += 10 * np.linalg.norm(relation * errors) / np.sqrt(self.weight.sum())
        self.relations.append((relation, float(tolerance)))
        broken = (gap > tolerance) & (self.weight == 0)
        self.unidentified = broken if self.unidentified is None else self.unidentified | broken
        # The multipliers are irrational, so that no two relations can cancel.
        self.null_direction += np.sqrt(j + np.pi) * relation

    def slopes(self, rhs: Floats, moments: Floats | float = 0.0) -> Floats:
        """Return the slopes on the kept covariates; ``rhs = weight * z`` gives those of ``z``.

        ``moments`` are the cross products of ``z`` with those covariates within cells.
        """
        sums: Floats = self.within.reshape(len(self.kept), rhs.size).dot(rhs.ravel()) + moments
        if not len(sums):
            return sums
        slopes: Floats = lapack.dpotrs(self.triangle, sums)[0]
        return slopes

    def fitted(self, rhs: Floats, moments: Floats | float = 0.0) -> Floats:
        """Return the prediction on every cell, for the arguments of `slopes`."""
        fitted = self.effects.fitted(rhs)
        if len(self.kept):
            slopes, columns = self.slopes(rhs, moments), self.within.reshape(-1, rhs.size).T
            flat = blas.dgemv(1, columns, slopes, 1, fitted.ravel(), overwrite_y=True)
            fitted = flat.reshape(rhs.shape)
        return fitted

    def fit_outcome(self, z: Floats) -> Floats:
        """Return the fit to ``z``, which is the outcome less any (N, T) grid."""
        return self.fitted(self.weight * z, self.moments)

    def whitening(self) -> Floats:
        """Return the (k, k) matrix whose columns combine ``within`` into orthonormal ones."""
        if not len(self.kept):
            return self.triangle
        return solve_triangular(self.triangle, np.eye(len(self.kept)))

    @property
    def rank(self) -> int:
        """The number of free parameters."""
        return self.effects.rank + len(self.kept)

    @property
    def df_model(self) -> float:
        """The degrees of freedom that the cell means lose.

        That is `rank`, less the share of the slopes that variation within cells identifies.
        """
        if not self.inside.size:
            return self.rank
        return self.rank - float(((self.inside[:, :-1] @ self.whitening()) ** 2).sum())


def _weighted_qr_r(columns: Floats, weight: Floats) -> Floats:
    """Return ``R`` in the QR decomposition of the weighted columns, by blocks of rows."""
    p, n, t = columns.shape
    if 0 < p <= 8:  # far from collinear, cross products lose nothing and cost less than a QR
        gram = np.array([columns.reshape(p, -1) @ (weight * one).ravel() for one in columns])
        factor, failed = lapack.dpotrf(gram)
        if not failed and (factor.diagonal() ** 2 > 0.01 * gram.diagonal()).all():
            return np.asarray(factor)
    triangle: Floats = np.zeros((p, p))
    step = max(1, 2**19 // (t * max(p, 1)), 4 * p // t)
    for start in range(0, n if p else 0, step):
        rows = slice(start, start + step)
        block = (columns[:, rows] * np.sqrt(weight[rows])).reshape(p, -1)
        triangle = _qr_r(np.hstack([triangle.T, block]).T)
    return triangle


def _qr_r(tall: Floats) -> Floats:
    return np.asarray(np.linalg.qr(tall, mode="r"))


def _drop_collinear(triangle: Floats, tolerance: Floats, errors: Floats) -> tuple[Ints, Floats]:
    """Drop collinear columns, keeping the first of any set. Return those kept, and their ``R``.

    A column is dropped if its residual on the earlier ones has a norm of at most ``tolerance``, or
    at most what the rounding ``errors`` of that combination of columns add up to.
    """
    kept = np.arange(len(tolerance))
    while True:
        collinear = np.abs(np.diag(triangle)) <= tolerance[kept]
        if errors.any() and (n := int(np.append(collinear, True).argmax())):
            # Each column of the inverse is such a combination, divided by the residual's norm.
            inverse = solve_triangular(triangle[:n, :n], np.eye(n))
            collinear[:n] = np.linalg.norm(inverse.T * errors[kept[:n]], axis=1) >= 1
        if not collinear.any():
            return kept, triangle
        first = int(collinear.argmax())
        kept = np.delete(kept, first)
        triangle = _qr_r(np.delete(triangle, first, axis=1))
