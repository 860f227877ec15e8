"""Whether the searches run in NumPy or, with the optional Numba, compiled."""

import os
from functools import cache
from typing import Any

from panelcf._progress import aside
from panelcf.solvers.stacked.search import ArraySearches, Engine

# Less work than this is not worth the wait for a compiler, even once.
_DRAWS, _CELLS = 500, 5_000_000
_OLDEST = (0, 61)


@cache
def _compiled() -> Engine | None:
    """Load the compiled engine, if Numba is there and recent enough."""
    try:
        import numba
    except ImportError:
        return None
    if numba.version_info.short < _OLDEST:
        return None
    with numba.core.event.install_listener("numba:compile", _notice()):
        from panelcf.solvers.stacked.compiled.entry import CompiledSearches
    return CompiledSearches


def _notice() -> Any:
    """Return a listener that explains the wait, should nothing compiled be on the disk."""
    from numba.core.event import Listener

    class Notice(Listener):
        given = False

        def on_start(self, event: object) -> None:
            if not self.given:
                aside("Compiling panelcf's solver. It takes about a minute, and is then kept.")
            self.given = True

        def on_end(self, event: object) -> None:
            pass

    return Notice()


def will_compile(draws: int, cells: int) -> bool:
    """Decide for this many draws of a grid, and if so have the compiled code ready.

    The answer must not depend on timings or on what is cached, or a seed would not fix the digits.
    """
    if os.environ.get("PANELCF_COMPILED") == "0" or (draws < _DRAWS and draws * cells < _CELLS):
        return False
    return _compiled() is not None


def engine(compiled: bool) -> Engine:
    """Return the engine. A remote worker that lacks Numba uses NumPy."""
    return (compiled and _compiled()) or ArraySearches
