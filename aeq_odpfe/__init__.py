"""Origin-destination matrix estimation from traffic counts, for AequilibraE.

The names in `__all__` are the public interface. All modules are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError

if TYPE_CHECKING:
    from .comparison import compare
    from .estimation import estimate
    from .forecast import carry_over
    from .jobs import run_jobs
    from .solvers.solve import solve

__all__ = ["InputError", "carry_over", "compare", "estimate", "run_jobs", "solve"]
_HOMES = {
    "carry_over": "forecast",
    "compare": "comparison",
    "estimate": "estimation",
    "run_jobs": "jobs",
    "solve": "solvers.solve",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command can answer --help without loading NumPy."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
