"""Causal inference on panel data by counterfactual imputation.

`fect` fits a model to the untreated observations, imputes the untreated outcomes of the treated
ones, and returns a `FectResults`. `did` fits other difference-in-differences estimators,
`panelview` plots the raw panel, and `compare` makes a regression table.

Examples
--------
>>> import panelcf
>>> data = panelcf.datasets.load("castle")
>>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
>>> round(res.att, 3)
0.067
"""

from panelcf import datasets
from panelcf._version import __version__
from panelcf.comparison import backtest, compare, overlay
from panelcf.diff_in_diff.model import did
from panelcf.diff_in_diff.results import DidResults
from panelcf.effects.effects import Effects
from panelcf.errors import (
    ConvergenceWarning,
    DroppedDataWarning,
    IdentificationWarning,
    InferenceWarning,
    PanelError,
    PanelWarning,
)
from panelcf.io.read import read_panel
from panelcf.model import Fect, fect
from panelcf.model_selection.block_folds import CV
from panelcf.panel_view import panelview, panelview_data
from panelcf.results.fect_results import FectResults
from panelcf.sensitivity.results import robust_intervals

__all__ = [
    "CV",
    "ConvergenceWarning",
    "DidResults",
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
    "did",
    "fect",
    "overlay",
    "panelview",
    "panelview_data",
    "read_panel",
    "robust_intervals",
]
