"""The table of methods, from which options, help, summaries and tables take what they say."""

from collections.abc import Callable
from dataclasses import dataclass

from panelcf._types import Bools
from panelcf.solvers import fe, ife, mc
from panelcf.solvers.estimator import Estimator, Settings
from panelcf.solvers.problem import Problem


@dataclass(frozen=True)
class Method:
    """One value of ``method=``.

    Attributes
    ----------
    candidates : function or tuple of str
        Given a problem, its treated cells and the user's settings, the estimators to choose
        among, simplest first. Or the names of the methods whose candidates compete.
    takes : tuple of str
        Which of ``r``, ``lam`` and ``ridge`` it accepts.
    donors_only : bool
        Whether never-treated units alone estimate what units have in common.
    linear : bool
        Whether it is least squares on known columns, which has an analytic variance.
    """

    title: str
    candidates: Callable[[Problem, Bools, Settings], list[Estimator]] | tuple[str, ...]
    takes: tuple[str, ...] = ()
    min_t0: int = 5
    donors_only: bool = False
    linear: bool = False


METHODS = {
    "fe": Method("FEct", fe.candidates, min_t0=1, linear=True),
    "ife": Method("IFEct", ife.candidates, ("r", "ridge")),
    "mc": Method("MC", mc.candidates, ("lam",)),
    "both": Method("IFEct or MC", ("ife", "mc"), ("r", "lam", "ridge")),
    "gsynth": Method("gsynth", ife.candidates, ("r", "ridge"), donors_only=True),
}
