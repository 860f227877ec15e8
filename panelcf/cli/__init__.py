"""The ``panelcf`` command."""

from panelcf.cli.run import main

__all__ = ["main"]
