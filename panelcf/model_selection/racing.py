"""Racing: candidates that the first folds clearly beat skip the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.parallel import Execution
from panelcf.estimators.base import StoppingRule
from panelcf.model_selection.backtest_folds import MIN_BACKTEST_UNITS, BacktestFolds
from panelcf.model_selection.candidates import Candidates
from panelcf.model_selection.scoring import PredictionErrors, Scores, SelectionRule, cross_validate

# A gap of this many standard errors on two fifths of the folds is over three on all of them.
_CLEAR_SES = 2.0


def rounds(folds: int) -> tuple[int, int]:
    """Return how many folds come before any candidate is dropped, and how many after."""
    return 2 * folds // 5, folds - 2 * folds // 5


@dataclass(frozen=True)
class Race:
    """The errors of C candidates, which are infinite for those that did not finish.

    Attributes
    ----------
    beaten_by : (C,)
        The candidate that each was dropped for, or -1.
    ratio, relative_se : (C,)
        A dropped one's score on the first folds, and the standard error of its gap, both over the
        score there of the one that beat it.
    folds : (C,)
        The number of folds in which each was fitted.
    """

    errors: PredictionErrors
    beaten_by: Ints
    ratio: Floats
    relative_se: Floats
    folds: Ints

    @property
    def scored(self) -> Bools:
        """Mark the candidates that finished, or that lost to one which did."""
        finite = self.errors.finite
        return np.where(self.beaten_by < 0, finite, finite[self.beaten_by])

    def with_dropped(self, scores: Scores) -> Scores:
        """Add the dropped candidates' scores, scaled from the first folds to all of them."""
        dropped, base = self.scored & (self.beaten_by >= 0), scores.score[self.beaten_by]
        score, se = scores.score.copy(), scores.se.copy()
        score[dropped] = self.ratio[dropped] * base[dropped]
        se[dropped] = self.relative_se[dropped] * base[dropped]
        return replace(scores, score=score, se=se)


def race(
    candidates: Candidates,
    tried: Bools,
    folds: BacktestFolds,
    rule: SelectionRule,
    stopping: StoppingRule,
    execution: Execution,
    drop: bool,
) -> Race:
    """Cross-validate the ``tried`` candidates. With ``drop``, those clearly beaten stop early."""

    def run(which: Bools, numbers: Sequence[int]) -> PredictionErrors:
        paths = candidates.paths_of(which)
        return cross_validate(paths, folds, numbers, stopping, execution).among(which)

    numbers, beaten_by = folds.numbers, np.full(len(tried), -1)
    n_first, parts = rounds(len(numbers))[0], []
    ratio, relative_se = np.full((2, len(tried)), np.nan)
    if n_first:
        parts.append(first := run(tried, numbers[:n_first]))
        if drop and len(first.weight) >= MIN_BACKTEST_UNITS and first.finite.any():
            eligible = candidates.eligible(first.finite)
            # Each method keeps its own best, which an average of methods may want.
            for own in (own for own in candidates.by_method if (own & eligible).any()):
                scores = replace(rule, one_se=False).choose(first, own & eligible)
                beaten = own & _clearly_beaten(first, scores.chosen, rule)
                beaten_by[beaten], best = scores.chosen, scores.score[scores.chosen]
                ratio[beaten], relative_se[beaten] = (
                    one[beaten] / best for one in (scores.score, scores.se)
                )
    running = tried & (beaten_by < 0)
    errors = PredictionErrors.join([*parts, run(running, numbers[n_first:])])
    return Race(
        errors, beaten_by, ratio, relative_se, np.where(running, len(numbers), n_first * tried)
    )


def _clearly_beaten(errors: PredictionErrors, best: int, rule: SelectionRule) -> Bools:
    """Mark the candidates that are far behind the best, and could not win a tie with it either.

    Least squares of no higher rank always stays, FEct included, as the rule favours it.
    """
    loss = rule.loss(errors)
    gap, se = errors.gap(loss, best)
    margin = rule.rtol * (1 if rule.geometric else errors.average(loss)[best])
    att_gap, att_se = errors.gap(errors.pooled(rule.att_units or 1), best)
    may_tie = rule.wins_ties & ((att_gap <= att_se) | (rule.complexity <= rule.complexity[best]))
    return np.asarray((gap > _CLEAR_SES * se + margin) & ~may_tie)
