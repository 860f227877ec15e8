"""Causal inference on panel data by counterfactual imputation."""

from panelcf import datasets
from panelcf._version import __version__
from panelcf.effects.effects import Effects
from panelcf.errors import (
    ConvergenceWarning,
    DroppedDataWarning,
    IdentificationWarning,
    InferenceWarning,
    PanelError,
    PanelWarning,
)
from panelcf.model import Fect, fect
from panelcf.preview import panelview, panelview_data
from panelcf.reading import read_panel
from panelcf.results import FectResults
from panelcf.robust import robust_intervals
from panelcf.side_by_side import backtest, compare, overlay
from panelcf.tuning.cv import CV

__all__ = [
    "CV",
    "ConvergenceWarning",
    "DroppedDataWarning",
    "Effects",
    "Fect",
    "FectResults",
    "IdentificationWarning",
    "InferenceWarning",
    "PanelError",
    "PanelWarning",
    "__version__",
    "backtest",
    "compare",
    "datasets",
    "fect",
    "overlay",
    "panelview",
    "panelview_data",
    "read_panel",
    "robust_intervals",
]
