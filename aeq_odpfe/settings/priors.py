"""Which prior holds, where `matrix` names one and the periods or classes name theirs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from .options import ClassSettings, PeriodSettings, Settings
from .parsers import name_in_period


def own_priors(settings: Settings) -> list[str]:
    """Those that the periods and classes name, if they leave none to `matrix`."""
    periods = zip(settings.periods or [PeriodSettings()], settings.by_period, strict=True)
    own = [
        users.matrix or stated.matrix
        for stated, period in periods
        for users in period.classes or [ClassSettings()]
    ]
    return [] if None in own else list(map(str, own))


def are_priors_by_class(settings: Settings) -> bool:
    """Whether every period has classes, and each of those names its own prior."""
    for period in settings.by_period:
        if not period.classes or not all(users.matrix for users in period.classes):
            return False
    return True


def is_matrix_unused(settings: Settings) -> bool:
    """Whether the periods and classes all name other priors than `matrix` does."""
    own = set(map(_short, own_priors(settings)))
    return settings.matrix is not None and bool(own) and _short(settings.matrix) not in own


def with_priors(settings: Settings, is_overridden: bool) -> Settings:
    """A `matrix` that overrides the settings file takes the place of the priors named there. One
    that stands in the file itself yields to them, as its other keys do."""
    if settings.matrix is None or not is_matrix_unused(settings):
        return settings

    def without_priors(classes: tuple[ClassSettings, ...] | None) -> Any:
        return classes and tuple(replace(users, matrix=None) for users in classes)

    periods = tuple(
        replace(
            period,
            matrix=name_in_period(settings.matrix, str(period.name)),
            classes=without_priors(period.classes),
        )
        for period in settings.periods
    )
    # `matrix: base` beside the periods' base_am and base_pm says the same thing twice.
    implied = {_short(period.matrix) for period in periods}
    stated = set(map(_short, own_priors(settings)))
    if not is_overridden and implied != stated:
        return settings
    matrix = None if periods else settings.matrix
    return replace(
        settings, matrix=matrix, periods=periods, classes=without_priors(settings.classes)
    )


def _short(matrix: str | None) -> str:
    """Saved settings have a file's whole path, and a name as the project spells it."""
    return Path(str(matrix)).name.casefold()
