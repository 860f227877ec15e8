"""How functions are compiled, and how Python's arrays reach them."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite.binding import add_symbol
from numba.extending import get_cython_function_address

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    # Sums may be reordered, but NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_SOURCES = sorted(Path(__file__).parents[2].rglob("*.py"))
_DIGEST = hashlib.sha256(b"".join(map(Path.read_bytes, _SOURCES))).hexdigest()[:12]

FLAG, REAL, WHOLE, CODES = numba.boolean, numba.float64, numba.intp, numba.intp[::1]
VECTOR, MATRIX, CUBE = (numba.types.Array(REAL, ndim, "C") for ndim in (1, 2, 3))


def record(kind: type, *fields: Any) -> Any:
    """Return the type of a named tuple with fields of these types."""
    return numba.types.NamedTuple(fields, kind)


def kernel(function: _Function) -> _Function:
    """Compile a function that only compiled code calls."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """Compile a function as part of its callers, as each level of calls is optimised anew."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


def entry(function: _Function, *signature: Any) -> _Function:
    """Compile now, or read from the disk, a function that Python calls."""
    # Numba watches the function's own file alone. This keys it by every solver's source.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        compiled = numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):  # there is nowhere to write
        compiled = numba.njit(signature, nogil=True, **_OPTIONS)(function)
    return cast(_Function, compiled)


def routine(library: str, name: str, arguments: int) -> Any:
    """Reach SciPy's routine by a name, as code that holds an address could not be kept."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    add_symbol(f"panelcf_{name}", address)
    signature = numba.types.void(*[numba.types.voidptr] * arguments)
    return numba.types.ExternalFunction(f"panelcf_{name}", signature)


def plain(array: Any) -> Any:
    """Return an array contiguous and writable, which in a worker it may not be."""
    return np.require(array, requirements=["C", "W", "E"])
