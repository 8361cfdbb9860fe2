"""Compiling the numerical loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile once and cache. Kernels free the GIL, so plain threads run them on all cores."""
    return cast(F, numba.njit(function, cache=True, nogil=True, error_model="numpy"))
