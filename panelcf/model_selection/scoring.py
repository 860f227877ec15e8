"""Cross-validation: refit the candidates without each fold, score them, and choose one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.parallel import Execution, parallel_map
from panelcf.estimators.base import Estimator, Solution, StoppingRule
from panelcf.estimators.problem import Problem


@dataclass(frozen=True)
class PredictionErrors:
    """The outcome less its imputation, in m test sets under C models; infinite if a fit failed.

    A test set is a unit's pseudo-treated cells in the backtest, and a fold in the other schemes.

    Attributes
    ----------
    mean, square : (m, C)
        The mean, over a test set's cells, of the errors and of their squares.
    weight : (m,)
    treated_unit : (m,) bool
        Whether the test set is that of a unit which is really treated at another time.
    """

    mean: Floats
    square: Floats
    weight: Floats
    treated_unit: Bools

    @classmethod
    def join(cls, parts: Sequence["PredictionErrors"]) -> "PredictionErrors":
        """Put the folds together."""
        return cls(
            mean=np.concatenate([part.mean for part in parts]),
            square=np.concatenate([part.square for part in parts]),
            weight=np.concatenate([part.weight for part in parts]),
            treated_unit=np.concatenate([part.treated_unit for part in parts]),
        )

    def among(self, tried: Bools) -> "PredictionErrors":
        """Return these as the marked models of a longer list, in which the others failed."""
        mean, square = np.full((2, len(self.weight), len(tried)), np.inf)
        mean[:, tried], square[:, tried] = self.mean, self.square
        return PredictionErrors(mean, square, self.weight, self.treated_unit)

    @property
    def finite(self) -> Bools:
        """Mark the models that imputed every test set."""
        return np.asarray(np.isfinite(self.square).all(axis=0))

    def average(self, values: Floats) -> Floats:
        """Return each model's weighted mean of (m, C) values."""
        return np.asarray(self.weight @ values / self.weight.sum())

    def se(self, values: Floats) -> Floats:
        """Return the standard error of `average`; NaN for a model that failed."""
        shares = self.weight / self.weight.sum()
        with np.errstate(invalid="ignore", divide="ignore"):
            variance = shares**2 @ (values - self.average(values)) ** 2
            return np.asarray(np.sqrt(variance / (1 - shares @ shares)))

    def gap(self, losses: Floats, best: int) -> tuple[Floats, Floats]:
        """Return each model's mean loss less that of ``best``, and the paired standard error."""
        gaps = losses - losses[:, [best]]
        return self.average(gaps), self.se(gaps)

    def pooled(self, size: float) -> Floats:
        """Return each test set's part in the squared error of an average over ``size`` units.

        That is the squared bias and the variance over ``size``. The parts have it as their mean,
        and its standard error by the delta method as theirs.
        """
        with np.errstate(invalid="ignore"):
            bias = self.average(self.mean)
            return bias**2 + 2 * bias * (self.mean - bias) + (self.mean - bias) ** 2 / size


@dataclass(frozen=True)
class Fold:
    """The (N, T) fitted cells that one refit hides, and those of them that it scores.

    If they are ``pseudo_treated``, the estimators take them for the treated cells.
    """

    hidden: Bools
    scored: Bools
    pseudo_treated: bool = False

    def apply(self, problem: Problem) -> Problem:
        """Return the problem with the hidden cells imputed, and the treated still left out."""
        problem = problem.hide(self.hidden)
        if not self.pseudo_treated:
            return problem
        donors = None if problem.donors is None else problem.donors & ~self.hidden.any(axis=1)
        return replace(problem, targeted=self.hidden, donors=donors)


class Folds(Protocol):
    """A scheme of cross-validation. Each fold is made on demand, so that only one is held."""

    def make(self, number: int) -> Fold:
        """Return one fold."""

    def errors(self, fold: Fold, effects: Sequence[Floats | None]) -> PredictionErrors:
        """Sum up each model's errors on the scored cells; None stands for a fit that failed."""


@dataclass(frozen=True)
class Path:
    """One method's candidates, from simple to complex, and the problem in the form they take."""

    method: str
    estimators: Sequence[Estimator]
    problem: Problem

    def fit(self, stopping: StoppingRule) -> list[Solution | None]:
        """Fit every candidate; None where one is unidentified."""
        return self.estimators[0].fit_path(self.estimators, self.problem, stopping)


def cross_validate(
    paths: Sequence[Path],
    folds: Folds,
    numbers: Sequence[int],
    stopping: StoppingRule,
    execution: Execution,
) -> PredictionErrors:
    """Refit every candidate without each of these folds, and return their errors."""
    task = partial(_fold_errors, paths, folds, replace(stopping.relaxed(), only_scored=True))
    return PredictionErrors.join(parallel_map(task, numbers, execution, "Cross-validation"))


def _fold_errors(
    paths: Sequence[Path], folds: Folds, stopping: StoppingRule, number: int
) -> PredictionErrors:
    fold, effects = folds.make(number), []
    for path in paths:
        problem = fold.apply(path.problem)
        for fit in replace(path, problem=problem).fit(stopping):
            effects.append(None if fit is None else fit.effect(problem)[fold.scored])
    return folds.errors(fold, effects)


@dataclass(frozen=True)
class Scores:
    """Each candidate's score, the standard error of its gap to the best, and the one chosen."""

    score: Floats
    se: Floats
    chosen: int


@dataclass(frozen=True, kw_only=True)
class SelectionRule:
    """Takes the candidate with the least mean squared error, or the simplest that ties with it.

    Attributes
    ----------
    one_se : bool
        Whether a gap within its standard error is a tie (Breiman et al., 1984).
    complexity : (C,)
        Of several that tie, the first with the least is chosen.
    wins_ties : (C,) bool
        The candidates that may be chosen for a tie.
    rtol, atol : float
        Scores that are this close differ only by the solvers' tolerance, and the first is best.
    geometric : bool
        Whether the score is the geometric mean over the test sets.
    floor : float
        Added to each mean square, so that an exact fit has a logarithm.
    att_units : float or None
        If given, a candidate as complex as the best also ties if it is no worse for an average
        over so many units, as the ATT is. A penalty trades variance for bias, and only the
        variance averages out.
    """

    one_se: bool
    complexity: Ints
    wins_ties: Bools
    rtol: float
    atol: float = 0.0
    geometric: bool = False
    floor: float = 0.0
    att_units: float | None = None

    def loss(self, errors: PredictionErrors) -> Floats:
        """Return the (m, C) losses, whose mean is the score or its logarithm."""
        return np.log(errors.square + self.floor) if self.geometric else errors.square + self.floor

    def choose(self, errors: PredictionErrors, pool: Bools) -> Scores:
        """Score all the candidates, and choose among those in the pool."""
        loss = self.loss(errors)
        score = np.exp(errors.average(loss)) if self.geometric else errors.average(loss)
        lowest = pool & (score <= score[pool].min() * (1 + self.rtol) + self.atol)
        chosen = best = int(lowest.argmax())
        gap, se = errors.gap(loss, best)
        if self.one_se:
            tied = gap <= se
            if self.att_units is not None:
                att_gap, att_se = errors.gap(errors.pooled(self.att_units), best)
                tied |= (att_gap <= att_se) & (self.complexity == self.complexity[best])
            if (tied := tied & pool & self.wins_ties).any():
                chosen = int(np.flatnonzero(tied)[self.complexity[tied].argmin()])
        return Scores(score, se * score if self.geometric else se, chosen)
