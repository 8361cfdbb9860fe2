"""Options that a run would pass over.

Given as a flag or a keyword, such an option is refused. In a settings file it gets a warning, since
one file may serve several jobs and commands.
"""

from collections.abc import Iterator
from dataclasses import fields

from ..support.errors import Finding
from .definition import as_flag
from .options import OPTIONS, VDF_PARAMETERS, ClassSettings, PeriodSettings, Settings
from .priors import is_matrix_unused

OF_METHOD = {"max_paths": "decoupled", "max_rounds": "iterated"}
OF_TRAFFIC_COUNTS = "count_factor", "zero_is_missing", "zero_is_count", "repeats"


def idle_options(settings: Settings) -> dict[str, Finding]:
    """A sentence for each that differs from its default, and would change nothing."""
    return {
        key: Finding("idle_option", f"{as_flag(key)} has no effect, as {reason}.", ids=[key])
        for key, reason in _reasons(settings)
        if getattr(settings, key) != OPTIONS[key].default
    }


def _reasons(settings: Settings) -> Iterator[tuple[str, str]]:
    for key, method in OF_METHOD.items():
        if settings.method != method:
            yield key, f"it belongs to --method {method}"
    for key in "alpha", "beta", "tau", "length":
        if key not in VDF_PARAMETERS[settings.vdf]:
            yield key, f"--vdf {settings.vdf} has no such parameter"
    if not settings.counts and settings.turns is None and settings.link_totals is None:
        for key in OF_TRAFFIC_COUNTS:
            yield key, "there are no traffic counts"
    if not settings.calibrate_times:
        yield "max_time_change", "there is no --calibrate-times"

    if is_matrix_unused(settings):
        yield "matrix", f"each {'period' if settings.periods else 'class'} states its own"

    periods = settings.by_period
    classes = [users for period in periods for users in period.classes or [ClassSettings()]]
    if not any([*(each.fixed_cost for each in periods), *(each.fixed_cost for each in classes)]):
        for key in "vot", "fixed_cost_multiplier":
            yield key, "there is no --fixed-cost"
    for key in _stated_by_all(classes, ClassSettings):
        yield key, "each class states its own"
    for key in _stated_by_all(list(settings.periods), PeriodSettings):
        yield key, "each period states its own"


def _stated_by_all(parts: list[ClassSettings] | list[PeriodSettings], kind: type) -> list[str]:
    keys = [each.name for each in fields(kind) if each.name not in ("name", "matrix")]
    return [key for key in keys if parts and all(getattr(part, key) is not None for part in parts)]
