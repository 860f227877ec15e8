"""The package's error and warnings, and the notes that a result keeps of them."""

import inspect
import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

__all__ = [
    "ConvergenceWarning",
    "DroppedDataWarning",
    "IdentificationWarning",
    "InferenceWarning",
    "PanelError",
    "PanelWarning",
]


class PanelError(ValueError):
    """The data, the formula or the options cannot be used. It is a ``ValueError``."""


class UnknownOption(PanelError, TypeError):
    """A keyword does not exist, which Python itself would call a TypeError."""


class PanelWarning(UserWarning):
    """The base class of every warning that panelcf issues. It is a ``UserWarning``."""


class DroppedDataWarning(PanelWarning):
    """Rows or covariates were dropped from the estimation sample."""


class IdentificationWarning(PanelWarning):
    """The untreated observations identify the counterfactuals only weakly."""


class ConvergenceWarning(PanelWarning):
    """A solver stopped before it converged."""


class InferenceWarning(PanelWarning):
    """Standard errors are missing or may be unreliable."""


def warn(message: str, category: type[PanelWarning] = PanelWarning) -> None:
    """Warn at the line of the user's code that called into the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@dataclass(frozen=True)
class Note:
    """A sentence for the summary, and the warning that it is issued as, if any."""

    text: str
    category: type[PanelWarning] | None = None


def announce(notes: Iterable[Note]) -> tuple[str, ...]:
    """Issue the warnings among the notes, and return the texts of all."""
    unique = list(dict.fromkeys(notes))
    for note in unique:
        if note.category is not None:
            warn(note.text, note.category)
    return tuple(note.text for note in unique)
