"""Intervals that stay valid when the identifying assumption fails by a bounded amount."""

from panelcf.robust.api import robust_intervals
from panelcf.robust.sensitivity import Sensitivity

__all__ = ["Sensitivity", "robust_intervals"]
