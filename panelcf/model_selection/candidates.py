"""A method's candidate models, and what their fits to the whole sample show."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf.estimators.base import Estimator, Hyperparameters, Solution, StoppingRule
from panelcf.estimators.extrapolation import within_limit
from panelcf.estimators.registry import METHODS
from panelcf.model_selection.scoring import Path
from panelcf.sample.estimands import att_shares, att_under
from panelcf.sample.rules import Sample

_COLUMNS = [
    "method",
    "r",
    "lam",
    "score",
    "se",
    "att",
    "ridge",
    "converged",
    "chosen",
    "extrapolation",
    "eligible",
]


def why_unsupported(method: str, sample: Sample) -> str:
    """Say what about this sample a method cannot take, if anything."""
    estimator = sample.rules.methods[method].estimator
    return estimator.why_unsupported(sample.problem_for(estimator))


def candidate_paths(method: str, sample: Sample, asked: Hyperparameters) -> list[Path]:
    """Return a method's candidates, or those of each of its members that can take the sample."""
    if members := METHODS[method].members:
        able = [member for member in members if not why_unsupported(member, sample)]
        return [path for member in able for path in candidate_paths(member, sample, asked)]
    estimator = sample.rules.methods[method].estimator
    problem = sample.problem_for(estimator)
    return [Path(method, estimator.candidates(problem, sample.treated, asked), problem)]


@dataclass(frozen=True)
class Candidates:
    """C candidates, in the order of their paths, each with its fit to the whole sample or None."""

    sample: Sample
    paths: list[Path]
    fits: list[Solution | None]

    @classmethod
    def fit(cls, paths: list[Path], sample: Sample, stopping: StoppingRule) -> "Candidates":
        """Fit them all, to the tolerance of the folds."""
        return cls(sample, paths, [fit for path in paths for fit in path.fit(stopping.relaxed())])

    @cached_property
    def estimators(self) -> list[Estimator]:
        return [estimator for path in self.paths for estimator in path.estimators]

    @cached_property
    def methods(self) -> list[str]:
        return [path.method for path in self.paths for _ in path.estimators]

    @property
    def by_method(self) -> list[Bools]:
        """For each path, a mask of its candidates."""
        return [np.array(self.methods) == path.method for path in self.paths]

    def paths_of(self, which: Bools) -> list[Path]:
        """Return the paths of the marked candidates alone."""
        return [
            replace(path, estimators=list(compress(path.estimators, which[own])))
            for path, own in zip(self.paths, self.by_method, strict=True)
            if which[own].any()
        ]

    @property
    def ranks(self) -> Ints:
        return self.table()["r"].to_numpy()

    @property
    def least_squares(self) -> Bools:
        """Mark the fits that neither penalise factors nor weight the data."""
        return np.array(
            [
                fit is not None and not (model.cohort_specific or (fit.penalty and fit.rank))
                for model, fit in zip(self.estimators, self.fits, strict=True)
            ]
        )

    @cached_property
    def shares(self) -> Floats:
        """Each cell's share of the ATT."""
        return att_shares(self.sample)

    @cached_property
    def att_units(self) -> float:
        """The number of equal units whose average would be as precise as the ATT."""
        return 1 / float(np.sum(self.shares.sum(axis=1) ** 2))

    @property
    def sound(self) -> Bools:
        """Mark the fits that converged, and needed no automatic ridge to do so."""
        return np.array(
            [one is not None and one.converged and not one.penalty_index for one in self.fits]
        )

    def eligible(self, scored: Bools) -> Bools:
        """Mark the scored candidates that the data pin down, or else the one that comes nearest.

        Errors on other cells cannot show how far a model extrapolates for the treated themselves.
        """
        table, limited = self.table(), [one.may_extrapolate for one in self.estimators]
        ratios = np.where(limited, table["extrapolation"].fillna(0), 0)
        ratios = np.where(table["att"].notna(), ratios, np.inf)
        sound = scored & self.sound
        return within_limit(ratios, sound if sound.any() else scored)

    def table(self, final: Mapping[int, Solution] | None = None) -> pd.DataFrame:
        """Describe the candidates; ``final`` has those that were refitted at full precision."""
        rows = list(self._rows)
        for at, fit in (final or {}).items():
            rows[at] = self._row(at, fit)
        settings = [name for estimator in self.estimators for name in estimator.hyperparameters]
        return pd.DataFrame(rows, columns=list(dict.fromkeys(_COLUMNS + settings)))

    @cached_property
    def _rows(self) -> list[dict[str, object]]:
        return [self._row(at, fit) for at, fit in enumerate(self.fits)]

    def _row(self, at: int, fit: Solution | None) -> dict[str, object]:
        method, estimator = self.methods[at], self.estimators[at]
        row = {"method": method, "r": 0} | estimator.hyperparameters | {"ridge": np.nan}
        if fit is None:
            return row | {"converged": False}
        problem, has_ridge = self.sample.problem_for(estimator), "ridge" in METHODS[method].takes
        return row | {
            "r": fit.rank,
            "att": att_under(self.sample, problem, fit),
            "ridge": fit.penalty * problem.scale if has_ridge else np.nan,
            "converged": fit.converged,
            "extrapolation": fit.extrapolation(problem, self.shares).ratio,
        }
