"""The settings of cross-validation, and the block and rolling folds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panelcf._utils.arguments import float_like, int_like, string_like
from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.parallel import task_rng
from panelcf._utils.text import counted
from panelcf.errors import PanelError
from panelcf.estimators.problem import Problem
from panelcf.model_selection.scoring import Fold, PredictionErrors

#: The public name of the scheme that the code calls the backtest.
BACKTEST = "placebo"
BACKTEST_FOLDS = 5
# Keeps the folds' random numbers apart from those of the draws.
_STREAM = 1


@dataclass(frozen=True)
class CV:
    """The settings of cross-validation, to pass to `fect` as ``cv``.

    They say which untreated observations are held out, how the predictions are scored, and which
    candidate model is chosen. Each parameter is also a read-only attribute.

    Parameters
    ----------
    method : {"block", "rolling", "placebo"}, default "block"
        How observations are held out.

        - ``"block"``: blocks of consecutive untreated periods of ever-treated units, as in Liu,
          Wang and Xu (2024).
        - ``"rolling"``: everything after a random point in a unit's untreated history. Only the
          first block after that point is scored, so the model always predicts forward in time.
        - ``"placebo"``: in the pattern of the real treatment, as in `backtest`. `fect` uses this
          scheme when it is given no ``cv``.
    folds : int, optional
        The number of folds, which all candidates share. The default is 5 for ``"placebo"``, and
        otherwise 10. Placebo folds never overlap, and the others do not if ``folds * prop`` is at
        most 1.
    prop : float, default 0.1
        The fraction of eligible blocks (``"block"``) or units (``"rolling"``) in each fold.
    nobs : int, default 3
        The number of consecutive periods in a block. Not for ``"placebo"``.
    donut : int, default 0
        The number of periods that are held out but not scored, at each end of a block (``"block"``)
        or before it (``"rolling"``). It guards against serial correlation.
    criterion : {"mspe", "gmspe"}, default "mspe"
        The mean or the geometric mean of the squared prediction errors. For ``"placebo"``, the
        geometric mean is taken over the units' mean squared errors.
    rule : {"1se", "min"}, default "1se"
        ``"min"`` chooses the candidate with the lowest score. ``"1se"`` chooses the simplest one
        whose score is within one standard error of the lowest, using paired differences. For
        ``"placebo"``, only an unpenalised candidate can be preferred in this way.

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.simulate("factors", r=2, n_units=60, sigma=0.5)
    >>> cv = panelcf.CV("block", folds=5)
    >>> panelcf.fect("y ~ d", data, ["unit", "time"], "ife", r=(0, 3), cv=cv, se=False).r
    2
    """

    method: str = "block"
    folds: int | None = None
    prop: float = 0.1
    nobs: int = 3
    donut: int = 0
    criterion: str = "mspe"
    rule: str = "1se"

    def __post_init__(self) -> None:
        string_like("CV method", self.method, ("block", "rolling", BACKTEST))
        if self.folds is None:
            object.__setattr__(self, "folds", BACKTEST_FOLDS if self.method == BACKTEST else 10)
        string_like("CV criterion", self.criterion, ("mspe", "gmspe"))
        string_like("CV rule", self.rule, ("1se", "min"))
        float_like("CV prop", self.prop, 0, 1)
        for name, least in (("folds", 2), ("nobs", 1), ("donut", 0)):
            object.__setattr__(self, name, int_like(f"CV {name}", getattr(self, name), least))
        if self.method == BACKTEST and (self.prop, self.nobs, self.donut) != (0.1, 3, 0):
            raise PanelError(
                "Placebo folds follow the pattern of the real treatment, so prop, nobs and donut "
                'do not apply. Leave them out, or use CV("block") or CV("rolling").'
            )
        if self.method == "block" and self.nobs <= 2 * self.donut:
            raise PanelError(
                f"A donut of {self.donut} at each end leaves nothing to score in a block of "
                f"{self.nobs}. Use nobs={2 * self.donut + 1} or more."
            )


@dataclass(frozen=True)
class BlockFolds:
    """The folds of the block and rolling schemes, which hide runs of consecutive periods.

    Runs (or units) are shuffled and assigned to the folds in turn, so that no cell is scored
    twice before all have been scored once, and each fold takes its share of every unit. The
    choice of model then depends far less on the seed than it would with independent samples.

    Attributes
    ----------
    problem : Problem
        In standard form.
    order : (N,)
        The order in which units take their random numbers.
    """

    problem: Problem
    order: Ints
    min_t0: int
    cv: CV
    seed: int

    @property
    def numbers(self) -> range:
        """The folds to make."""
        return range(self.cv.folds or 0)

    def make(self, number: int) -> Fold:
        """Return one fold."""
        fitted = self.problem.weight[self.order] > 0
        draw = self._block if self.cv.method == "block" else self._rolling
        hidden, scored = draw(fitted, number)
        back = np.argsort(self.order)
        hidden, scored = hidden[back], scored[back]
        # A period with nothing left to fit could not be predicted by any candidate.
        left = fitted[back] & ~hidden
        donors = self.problem.donors
        filled = (left if donors is None else left[donors]).any(axis=0)
        return Fold(hidden & filled, scored & filled)

    def errors(self, fold: Fold, effects: Sequence[Floats | None]) -> PredictionErrors:
        """Sum up the errors as one test set, or as none if no model can impute any of it."""
        weight = self.problem.weight[fold.scored]
        mean, square = np.full((2, 1, len(effects)), np.inf)
        for at, effect in enumerate(effects):
            if effect is None or not (known := np.isfinite(effect)).any():
                continue
            mean[0, at] = np.average(effect[known], weights=weight[known])
            if self.cv.criterion == "mspe":
                square[0, at] = np.average(effect[known] ** 2, weights=weight[known])
            else:
                logs = np.log(effect[known] ** 2 + 1e-30 * self.problem.scale**2)
                square[0, at] = np.exp(np.average(logs, weights=weight[known]))
        size = int(np.isfinite(square).any())
        return PredictionErrors(mean[:size], square[:size], np.ones(size), np.zeros(size, bool))

    def _block(self, fitted: Bools, fold: int) -> tuple[Bools, Bools]:
        """Cut each unbroken stretch into runs, and take this fold's share of them."""
        size, donut = self.cv.nobs, self.cv.donut
        eligible = fitted & self.problem.ever_treated[self.order, None]
        edges = np.diff(eligible.astype(np.int8), axis=1, prepend=0, append=0)
        (unit, first), end = np.nonzero(edges == 1), np.nonzero(edges == -1)[1]
        spare = (fitted.sum(axis=1) - self.min_t0) // size
        usable = (end - first >= size) & (spare[unit] > 0)
        if not usable.any():
            raise self._too_short("No ever-treated unit has", size, fitted[eligible.any(axis=1)])
        unit, first, end = unit[usable], first[usable], end[usable]
        runs, rest = np.divmod(end - first, size)
        rng, places = self._share_of(int(runs.sum()), fold)
        first = first + rng.integers(rest + 1)
        unit, start = np.repeat(unit, runs), np.repeat(first, runs) + size * _ranks(runs)
        taken = np.lexsort((rng.random(len(unit)), rng.permutation(len(fitted))[unit]))[places]
        taken = taken[np.argsort(unit[taken], kind="stable")]
        taken = taken[_ranks(np.bincount(unit[taken])) < spare[unit[taken]]]
        hidden, scored = np.zeros_like(fitted), np.zeros_like(fitted)
        hidden[unit[taken, None], start[taken, None] + np.arange(size)] = True
        scored[unit[taken, None], start[taken, None] + np.arange(donut, size - donut)] = True
        return hidden, scored

    def _rolling(self, fitted: Bools, fold: int) -> tuple[Bools, Bools]:
        """Cut some units' histories short at a random point before their first treatment."""
        size, donut = self.cv.nobs, self.cv.donut
        before = fitted & ~np.logical_or.accumulate(self.problem.imputed[self.order], axis=1)
        choices = before.sum(axis=1) - self.min_t0 - donut - size + 1
        eligible = np.flatnonzero(choices > 0)
        if not len(eligible):
            raise self._too_short("No unit has", size + donut, before)
        rng, places = self._share_of(len(eligible), fold)
        units = rng.permutation(eligible)[places]
        kept = np.full(len(fitted), fitted.shape[1])
        kept[units] = self.min_t0 + rng.integers(np.maximum(choices, 1))[units]
        past = fitted.cumsum(axis=1) - kept[:, None]
        return fitted & (past > 0), fitted & (past > donut) & (past <= donut + size)

    def _share_of(self, n: int, fold: int) -> tuple[np.random.Generator, Ints]:
        """Return the stream that shuffles ``n`` items for a fold, and the places that it takes."""
        step = min(1 / self.cv.prop, n)
        shuffle, turn = divmod(fold, int(step + 1e-9))
        places = (np.arange(np.ceil(n / step)) * step + turn + 1e-9).astype(np.intp)
        return task_rng(self.seed, _STREAM, shuffle), places[places < n]

    def _too_short(self, who: str, size: int, usable: Bools) -> PanelError:
        """Return the refusal, with the cures that the longest history in ``usable`` allows."""
        longest, cures = int(usable.sum(axis=1).max(initial=0)), ["Give a single r or lam"]
        if size < longest < self.min_t0 + size:
            cures.append(f"lower min_t0 to {longest - size}")
        if size > 1 and longest > self.min_t0:
            cures.append("pass cv=CV(nobs=1)")
        return PanelError(
            f"Cross-validation has nothing to hold out. {who} "
            f"{counted(size, 'consecutive untreated period')} beyond the "
            f"min_t0={self.min_t0} that it must keep. {', or '.join(cures)}."
        )


def _ranks(sizes: Ints) -> Ints:
    """Return 0, 1, ... within each of consecutive groups of these sizes."""
    ranks: Ints = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return ranks
