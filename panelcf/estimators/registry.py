"""The table of methods, from which options, help, summaries and tables take what they say."""

from dataclasses import dataclass

from panelcf.estimators import trop
from panelcf.estimators.base import Estimator
from panelcf.estimators.factor_model import FactorModel
from panelcf.estimators.fe import FixedEffects
from panelcf.estimators.ife import InteractiveEffects
from panelcf.estimators.mc import MatrixCompletion
from panelcf.estimators.model_average import ModelAverage
from panelcf.estimators.poisson import Poisson
from panelcf.estimators.sdid import SyntheticDiD
from panelcf.estimators.synthetic_control import AugmentedSyntheticControl, SyntheticControl


@dataclass(frozen=True)
class Method:
    """One value of ``method=``.

    Attributes
    ----------
    estimator : type
        It declares what the method offers, and gives its candidates unless it has ``members``.
    takes : tuple of str
        Which of ``r``, ``lam``, ``ridge``, ``predictors`` and TROP's settings it accepts.
    min_t0 : int
        The default of that option.
    donors_only : bool
        Whether never-treated units alone estimate what units have in common.
    fallback : Estimator, optional
        If given, only the backtest can tune the method, and this serves data too small for one.
    prior : float
        Its weight in a model average, before the backtest is consulted.
    members : tuple of str
        The methods whose candidates compete, if it has none of its own.
    averages : bool
        Whether it is an average of its members, the first of which is the factor model, and not
        a choice of one.
    """

    title: str
    estimator: type[Estimator]
    takes: tuple[str, ...] = ()
    min_t0: int = 5
    donors_only: bool = False
    fallback: Estimator | None = None
    prior: float = 1.0
    members: tuple[str, ...] = ()
    averages: bool = False


METHODS = {
    "fe": Method("FEct", FixedEffects, min_t0=1),
    "ife": Method("IFEct", InteractiveEffects, takes=("r", "ridge"), prior=0.25),
    "mc": Method("MC", MatrixCompletion, takes=("lam",)),
    "both": Method(
        "IFEct or MC",
        FactorModel,  # type: ignore[type-abstract]
        takes=("r", "lam", "ridge"),
        members=("ife", "mc"),
    ),
    "gsynth": Method("gsynth", InteractiveEffects, takes=("r", "ridge"), donors_only=True),
    "sc": Method("SC", SyntheticControl, takes=("predictors",), min_t0=1, donors_only=True),
    "asc": Method("ASC", AugmentedSyntheticControl, takes=("ridge",), min_t0=1, donors_only=True),
    "sdid": Method("SDID", SyntheticDiD, min_t0=1, donors_only=True),
    "trop": Method(
        "TROP",
        trop.Trop,
        takes=("decay", "likeness", "lam_ratio"),
        min_t0=1,
        fallback=trop.FALLBACK,
        prior=2.0,
    ),
    "auto": Method(
        "Auto",
        ModelAverage,
        min_t0=1,
        fallback=FixedEffects(),
        members=("ife", "sdid", "trop"),
        averages=True,
    ),
}

#: The methods under each value of ``family=``.
FAMILIES = {"gaussian": METHODS, "poisson": {"fe": Method("Poisson FEct", Poisson, min_t0=1)}}
