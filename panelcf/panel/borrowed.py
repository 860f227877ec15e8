"""The caller's variables that a formula used, kept so that it can be evaluated again."""

import pickle
from contextlib import suppress
from typing import Any


class Borrowed:
    """Pickles each variable by itself, so that one that cannot be restored costs only a refit."""

    def __init__(self, variables: dict[str, Any]) -> None:
        self._variables, self._frozen = variables, dict[str, bytes]()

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
