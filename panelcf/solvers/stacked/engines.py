"""Whether draws run in NumPy or, with the optional Numba, compiled."""

import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any, Literal

from panelcf._progress import aside

_Name = Literal["factor_draws", "mc_draws"]
# Fewer draws are not worth the wait for a compiler, even once.
_FEWEST = 100
_OLDEST = (0, 61)


def will_compile(name: _Name, draws: int) -> bool:
    """Decide for this many draws, and if so have the code ready.

    The answer must not depend on timings or on what is on the disk, or a seed would not fix the
    last digits.
    """
    return draws >= _FEWEST and compiled(name) is not None


def compiled(name: _Name) -> ModuleType | None:
    """Return this module of `compiled`, unless Numba is unwanted, missing or out of order."""
    return None if os.environ.get("PANELCF_COMPILED") == "0" else _load(name)


@cache
def _load(name: _Name) -> ModuleType | None:
    if find_spec("numba") is None:
        return None
    try:
        from numba import version_info
        from numba.core.event import install_listener

        if version_info.short < _OLDEST:
            return None
        with install_listener("numba:compile", _notice()):
            return import_module(f"{__package__}.compiled.{name}")
    except Exception as error:  # the user may never have asked for it, and only speed is lost
        aside(f"Numba failed, so panelcf goes on without it: {error!r:.200}")
        return None


def _notice() -> Any:
    """Return a listener that explains the wait, should nothing compiled be on the disk."""
    from numba.core.event import Listener

    class Notice(Listener):  # type: ignore[misc]
        given = False

        def on_start(self, event: object) -> None:
            if not self.given:
                aside("Compiling panelcf's solver. It takes up to a minute, and is then kept.")
            self.given = True

        def on_end(self, event: object) -> None:
            pass

    return Notice()
