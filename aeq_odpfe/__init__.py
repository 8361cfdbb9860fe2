"""Origin-destination matrix estimation from traffic counts, for AequilibraE.

The names in `__all__` are the public interface, and `interface/api.py` documents them. All
modules are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .core.errors import InputError

__all__ = [
    "Comparison",
    "Forecast",
    "InputError",
    "Result",
    "carry_over",
    "compare",
    "estimate",
    "forecast",
    "run_jobs",
    "solve",
]

if TYPE_CHECKING:
    from .forecasting.outlook import Forecast
    from .interface.api import carry_over, compare, estimate, forecast, run_jobs, solve
    from .output.comparison import Comparison
    from .output.result import Result
else:

    def __getattr__(name: str) -> Any:
        """Import on first use, so that the command can answer --help without loading NumPy."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(".interface.api", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
