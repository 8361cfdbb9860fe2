"""The checks of options against one another, once each has a sound value by itself.

Some options need another, and some exclude one. An option that the run would pass over is idle. It
is refused as a flag or a keyword, but in a settings file it only gets a warning, since one file may
serve several jobs and commands.
"""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from .errors import Finding, InputError
from .option_types import (
    FOR_ANY_TABLE,
    FURTHER_OPTIONS,
    as_flag,
    build,
    name_in_period,
    own_options,
)
from .options import OBSERVATIONS, OPTIONS, VDF_PARAMETERS, ClassSettings, PeriodSettings, Settings

OF_A_MATRIX = "matrix", "matrix_where", "core", "lookup"  # the options that say which trips it has
OF_A_PRIOR: tuple[str, ...] = (*OF_A_MATRIX, "classes", "periods", "background")
OF_A_PRIOR += "rescale_prior", "grow_zeros", "nan_as_zero", "prior_error", "prior_std", "gamma"


def make_settings(
    values: Mapping[str, Any],
    required: tuple[str, ...] = (),
    in_file: Mapping[str, Any] | None = None,
) -> Settings:
    """Return the settings of one run, with its method and its priors settled.

    `values` are the flags or keywords, and override the keys `in_file`. The options `required` must
    be in one or the other. One InputError lists every problem.
    """
    settings = build(Settings, {**(in_file or {}), **values})
    method = settings.method or ("decoupled" if _decoupled_flags(settings) else "iterated")
    problems = [
        *_missing(settings, required),
        *_clashing_weights(settings),
        *_faults_of_periods(settings),
        *_against_zone_data(settings),
    ]
    problems += _not_for_their_tables(settings)
    problems += [Finding("clashing_options", text) for text in _against_method(settings, method)]
    settings = replace(settings, method=method)
    settings = with_priors(settings, is_overridden=values.get("matrix") is not None)
    idle = idle_options(settings)
    problems += [idle[key].reworded(f"{idle[key]} Leave it out.") for key in values if key in idle]
    if problems:
        raise InputError(*problems)
    return settings


def _missing(settings: Settings, required: tuple[str, ...]) -> Iterator[Finding]:
    """Yield a finding for each option that the run or another option needs and lacks."""
    for key in required:
        has_other = settings.classes or settings.periods or settings.zone_data is not None
        if getattr(settings, key) is None and not (key == "matrix" and has_other):
            name = "PROJECT" if key == "project" else as_flag(key)
            yield Finding("option_needed", f"{name} is needed: {OPTIONS[key].about}.", ids=[key])
    given = [key for key in OBSERVATIONS if getattr(settings, key) is not None]
    given = [key for key in given if key != "counts" or settings.counts]
    if settings.costs == "observed" and settings.travel_times is None:
        yield Finding(
            "option_needed", "--costs observed needs --travel-times, a table of times or speeds."
        )
    if settings.zero_is_missing and settings.zero_is_count:
        yield Finding("clashing_options", "Give either --zero-is-missing or --zero-is-count.")
    for key in settings.expand:
        if key not in given:
            yield Finding(
                "option_needed",
                f"--expand {key} needs {as_flag(key)}, the table that is the sample.",
                ids=[key],
            )
    if not given and "travel_times" not in required:
        yield Finding(
            "option_needed",
            "Counts are needed: give --counts a table of link_id, direction, count.",
            ids=["counts"],
        )


def _against_method(settings: Settings, method: str) -> Iterator[str]:
    """Yield a sentence for each option that this method cannot take."""
    decoupled_flags = _decoupled_flags(settings)
    if method == "iterated" and decoupled_flags:
        yield f"{decoupled_flags[0]} belongs to --method decoupled. Leave one of the two out."
    for key in "max_change", "target_rmse":
        if method == "decoupled" and getattr(settings, key) is not None:
            yield (
                f"{as_flag(key)} belongs to --method iterated. With the decoupled method, trade "
                "fit against change by --gamma."
            )
    decoupling = (*decoupled_flags, "--method decoupled")[0]
    asking = "--aim trips" if settings.aim == "trips" else "--calibrate-times"
    has_route_errors = settings.aim == "trips" or settings.calibrate_times
    if has_route_errors and (method == "decoupled" or settings.gamma):
        other = "--gamma" if settings.gamma else decoupling
        yield (
            f"{asking} sizes the routes' errors from the counts, and {other} asks for the "
            "paper's model, which has none. Leave one of the two out."
        )
    if len(settings.periods) > 1 and method == "decoupled":
        yield (
            f"{decoupling} asks for the paper's model, which has one period. Leave it out, or "
            "estimate each period by itself."
        )


def _decoupled_flags(settings: Settings) -> list[str]:
    """Return the flags that were given and that imply the paper's decoupled method."""
    flags = [as_flag(key) for key in ("costs", "tolerance") if getattr(settings, key) is not None]
    if settings.solver != "auto":
        flags.append(f"--solver {settings.solver}")
    return flags


def _not_for_their_tables(settings: Settings) -> Iterator[Finding]:
    """Yield a finding for each of a table's own options that its kind of table cannot use."""
    parts = [
        settings,
        *settings.periods,
        *(users for period in settings.by_period for users in period.classes),
    ]
    for key, value in (item for part in parts for item in vars(part).items()):
        kind = "matrix" if key in ("lower", "upper", "prior_std") else key
        usable = {*FOR_ANY_TABLE, *FURTHER_OPTIONS.get(kind, ())}
        for source in value if key == "counts" else [value]:
            for option in sorted(own_options(source).keys() - usable):
                yield Finding(
                    "idle_option",
                    f"{key}: `{option}` has no effect on such a table. Leave it out.",
                    ids=[option],
                )


def _clashing_weights(settings: Settings) -> Iterator[Finding]:
    """Yield a finding if two options both state the weights of the counts or the prior."""
    stated = [key for key in ("gamma", "prior_error", "prior_std") if getattr(settings, key)]
    if settings.gamma and settings.count_error:
        stated.append("count_error")
    if len(stated) > 1:
        both = " and ".join(map(as_flag, stated[:2]))
        yield Finding(
            "clashing_options", f"{both} both state the weights. Leave one out.", ids=stated
        )


def _against_zone_data(settings: Settings) -> Iterator[Finding]:
    """Yield a finding for each option that is of a prior, if there is land use in its place."""
    for key in OF_A_PRIOR if settings.zone_data is not None else ():
        if getattr(settings, key):
            name = f"`{key}`" if key in ("classes", "periods") else as_flag(key)
            yield Finding(
                "clashing_options",
                f"--zone-data takes the place of a prior, and gives one matrix of all vehicles "
                f"with standard errors of its own. So it takes no {name}. Leave one out.",
                ids=[key],
            )


def _faults_of_periods(settings: Settings) -> Iterator[Finding]:
    """Yield a finding if the periods lack names of their own, or name a prior that is not used."""
    names = [str(period.name).casefold() for period in settings.periods]
    if len(set(names)) < len(names) or any(period.name is None for period in settings.periods):
        yield Finding("period_names", "periods: each needs a `name` of its own, such as am or pm.")
    for period, merged in zip(settings.periods, settings.by_period, strict=False):
        if period.matrix and merged.classes and all(users.matrix for users in merged.classes):
            yield Finding(
                "idle_option",
                f"periods: the `matrix` of '{period.name}' would not be used, as each class names "
                "its own. Give the period its own `classes`, or take the matrices out of those.",
            )


def idle_options(settings: Settings) -> dict[str, Finding]:
    """Return a finding for each option that differs from its default and would change nothing."""
    return {
        key: Finding("idle_option", f"{as_flag(key)} has no effect, as {reason}.", ids=[key])
        for key, reason in _reasons_to_be_idle(settings)
        if getattr(settings, key) != OPTIONS[key].default
    }


def _reasons_to_be_idle(settings: Settings) -> Iterator[tuple[str, str]]:
    """Yield each option that this run would pass over, given or not, with the reason."""
    for key, method in ("max_paths", "decoupled"), ("max_rounds", "iterated"):
        if settings.method != method:
            yield key, f"it belongs to --method {method}"
    for key in "alpha", "beta", "tau", "length":
        if key not in VDF_PARAMETERS[settings.vdf]:
            yield key, f"--vdf {settings.vdf} has no such parameter"
    if not settings.counts and settings.turns is None and settings.link_totals is None:
        for key in "count_factor", "zero_is_missing", "zero_is_count":
            yield key, "there are no traffic counts"
        if settings.plate_matches is None and settings.sector_totals is None:
            yield "repeats", "there are no traffic counts"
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
    """Return the options that every class, or every period, states for itself."""
    keys = [each.name for each in fields(kind) if each.name not in ("name", "matrix")]
    return [key for key in keys if parts and all(getattr(part, key) is not None for part in parts)]


def own_priors(settings: Settings) -> list[str]:
    """Return the priors that the periods and classes name, or none if any relies on --matrix."""
    periods = zip(settings.periods or [PeriodSettings()], settings.by_period, strict=True)
    own = [
        users.matrix or stated.matrix
        for stated, period in periods
        for users in period.classes or [ClassSettings()]
    ]
    return [] if None in own else list(map(str, own))


def are_priors_by_class(settings: Settings) -> bool:
    """Return whether every period has classes, and every class names its own prior."""
    for period in settings.by_period:
        if not period.classes or not all(users.matrix for users in period.classes):
            return False
    return True


def is_matrix_unused(settings: Settings) -> bool:
    """Return whether the periods and classes all name other priors than --matrix does."""
    own = set(map(_bare_name, own_priors(settings)))
    return settings.matrix is not None and bool(own) and _bare_name(settings.matrix) not in own


def with_priors(settings: Settings, is_overridden: bool) -> Settings:
    """Settle which prior holds where --matrix names one and the periods or classes name others.

    A --matrix that overrides the settings file takes the place of the priors named there. A
    `matrix` in the file itself yields to them, as the file's other keys do.
    """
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
    implied = {_bare_name(period.matrix) for period in periods}
    stated = set(map(_bare_name, own_priors(settings)))
    if not is_overridden and implied != stated:
        return settings
    matrix = None if periods else settings.matrix
    return replace(
        settings, matrix=matrix, periods=periods, classes=without_priors(settings.classes)
    )


def _bare_name(matrix: str | None) -> str:
    """Return a matrix's name without its folder or capitals, in which saved settings may differ."""
    return Path(str(matrix)).name.casefold()
