"""The caller's variables that a formula used, kept so that it can be evaluated again."""

import pickle
import re
from contextlib import suppress
from typing import Any

import pandas as pd


class Borrowed:
    """Pickles each variable by itself, so that one that cannot be restored costs only a refit."""

    def __init__(self, variables: dict[str, Any], formula: str) -> None:
        self._variables = {name: _used(name, one, formula) for name, one in variables.items()}
        self._frozen = dict[str, bytes]()

    def variables(self) -> dict[str, Any]:
        """Return them by name."""
        for name in self._frozen.keys() - self._variables.keys():
            with suppress(Exception):
                self._variables[name] = pickle.loads(self._frozen[name])
        return self._variables

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        frozen = dict(self._frozen)
        for name, value in self._variables.items():
            with suppress(Exception):
                frozen[name] = cloudpickle.dumps(value)
        return {"_variables": {}, "_frozen": frozen}


def _used(name: str, value: Any, formula: str) -> Any:
    """Cut a frame down to the columns that the formula names, if that is all that it takes."""
    if not isinstance(value, pd.DataFrame):
        return value
    uses = re.findall(
        rf"""(?<![\w.]){re.escape(name)}\b(?:\.(\w+)|\[["']([^"']*)["']\])?""", formula
    )
    columns = {dotted or quoted for dotted, quoted in uses}
    return value[sorted(columns)] if columns <= set(value.columns) else value
