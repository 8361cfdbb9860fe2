"""Which options need one another, and which exclude one another."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ..support.errors import Finding, InputError
from .definition import as_flag, build
from .idle import idle_options
from .options import OBSERVATIONS, OPTIONS, Settings
from .priors import with_priors
from .sources import FURTHER_OPTIONS, OF_ANY, own_options


def make_settings(
    values: Mapping[str, Any],
    required: tuple[str, ...] = (),
    in_file: Mapping[str, Any] | None = None,
) -> Settings:
    """`values` override those `in_file`. Raises one `InputError` with every problem."""
    settings = build(Settings, {**(in_file or {}), **values})
    method = settings.method or ("decoupled" if _decoupled_flags(settings) else "iterated")
    problems = [*_missing(settings, required), *_clashing_weights(settings), *_of_periods(settings)]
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
    for key in required:
        is_left_to_parts = key == "matrix" and (settings.classes or settings.periods)
        if getattr(settings, key) is None and not is_left_to_parts:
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
    if not given:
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
    of_routes = "--aim trips" if settings.aim == "trips" else "--calibrate-times"
    has_route_errors = settings.aim == "trips" or settings.calibrate_times
    if has_route_errors and (method == "decoupled" or settings.gamma):
        other = "--gamma" if settings.gamma else decoupling
        yield (
            f"{of_routes} sizes the routes' errors from the counts, and {other} asks for the "
            "paper's model, which has none. Leave one of the two out."
        )
    if len(settings.periods) > 1 and method == "decoupled":
        yield (
            f"{decoupling} asks for the paper's model, which has one period. Leave it out, or "
            "estimate each period by itself."
        )


def _decoupled_flags(settings: Settings) -> list[str]:
    flags = [as_flag(key) for key in ("costs", "tolerance") if getattr(settings, key) is not None]
    if settings.solver != "auto":
        flags.append(f"--solver {settings.solver}")
    return flags


def _not_for_their_tables(settings: Settings) -> Iterator[Finding]:
    parts = [settings, *settings.periods, *(of for at in settings.by_period for of in at.classes)]
    for key, value in (item for part in parts for item in vars(part).items()):
        kind = "matrix" if key in ("lower", "upper", "prior_std") else key
        usable = {*OF_ANY, *FURTHER_OPTIONS.get(kind, ())}
        for source in value if key == "counts" else [value]:
            for option in sorted(own_options(source).keys() - usable):
                yield Finding(
                    "idle_option",
                    f"{key}: `{option}` has no effect on such a table. Leave it out.",
                    ids=[option],
                )


def _clashing_weights(settings: Settings) -> Iterator[Finding]:
    stated = [key for key in ("gamma", "prior_error", "prior_std") if getattr(settings, key)]
    if settings.gamma and settings.count_error:
        stated.append("count_error")
    if len(stated) > 1:
        both = " and ".join(map(as_flag, stated[:2]))
        yield Finding(
            "clashing_options", f"{both} both state the weights. Leave one out.", ids=stated
        )


def _of_periods(settings: Settings) -> Iterator[Finding]:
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
