"""A model average: a weighted mean of several estimators' counterfactuals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelcf._utils.arrays import Floats, Ints
from panelcf.estimators.base import Estimator, Hyperparameters, Refitter, Solution, StoppingRule
from panelcf.estimators.problem import Problem


@dataclass(frozen=True)
class ModelAverageSolution(Solution):
    """The members' fits, and their weights."""

    parts: tuple[Solution, ...]
    weights: tuple[float, ...]

    @property
    def components(self) -> tuple[Solution, ...]:
        return self.parts

    def effect(self, problem: Problem, units: Ints | None = None) -> Floats:
        effect = np.zeros_like(problem.y)
        for weight, part in zip(self.weights, self.parts, strict=True):
            effect += weight * part.effect(problem, units)
        return effect

    def user_slopes(self, problem: Problem) -> Floats:
        return np.asarray(np.dot(self.weights, [one.user_slopes(problem) for one in self.parts]))


@dataclass(frozen=True)
class ModelAverage(Estimator):
    """Members that all take the standard form, and fixed positive weights that sum to one."""

    members: tuple[Estimator, ...]
    weights: tuple[float, ...]

    standardizes = True
    cohort_specific = True

    @property
    def components(self) -> dict[Estimator, float]:
        return dict(zip(self.members, self.weights, strict=True))

    def shrinkage(self, rank: int, asked: Hyperparameters) -> str:
        return max(member.shrinkage(rank, asked) for member in self.members)

    def fit(
        self,
        problem: Problem,
        stopping: StoppingRule,
        counts: Floats | None,
        start: Solution | None,
    ) -> ModelAverageSolution:
        starts = (None,) * len(self.members) if start is None else start.components
        pairs = zip(self.members, starts, strict=True)
        return self.combine([member.fit(problem, stopping, counts, near) for member, near in pairs])

    def combine(self, parts: Sequence[Solution]) -> ModelAverageSolution:
        """Return the average of the members' fits to one sample."""
        return ModelAverageSolution(
            np.dot(self.weights, [one.slopes for one in parts]),
            tuple(parts),
            self.weights,
            converged=all(one.converged for one in parts),
            iterations=max(one.iterations for one in parts),
            penalty_index=max(one.penalty_index for one in parts),
        )

    def refitter(self, problem: Problem, stopping: StoppingRule, main: Solution) -> Refitter:
        pairs = zip(self.members, main.components, strict=True)
        members = tuple(member.refitter(problem, stopping, part) for member, part in pairs)
        size = max(member.batch_size for member in members)
        return _Refitter(self, problem, stopping, main, size, members)


@dataclass(frozen=True)
class _Refitter(Refitter):
    """Each member fits the resamples as it would by itself, in batches of its own size."""

    estimator: ModelAverage
    members: tuple[Refitter, ...] = ()

    def fit(self, counts: Floats) -> list[Solution | None]:
        by_member = [
            [
                fit
                for batch in np.array_split(counts, math.ceil(len(counts) / member.batch_size))
                for fit in member.fit(batch)
            ]
            for member in self.members
        ]
        by_draw = (list(filter(None, parts)) for parts in zip(*by_member, strict=True))
        return [
            self.estimator.combine(parts) if len(parts) == len(self.members) else None
            for parts in by_draw
        ]

    def pilot(
        self, counts: Callable[[int], Floats], total: int
    ) -> tuple[Refitter, list[Solution | None]]:
        members = tuple(member.pilot(counts, total)[0] for member in self.members)
        return replace(self, members=members), []
