"""The options of a forecast and of a carry-over. Those that an estimate has too mean the same."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from . import option_types as kinds
from .option_types import kind, number, option, option_group, options_of, path
from .options import JOB, OPTIONS, matrix_name, table

GROWTH_ERROR = 0.2  # docs/forecasts.md has the evidence
WAYS = "ratio", "difference", "pivot"


@kind("NAME[=WHERE]", "Mapping[str, FilePath] | Sequence[str] | str", repeatable=True)
def schemes(value: Any) -> dict[str, str]:
    """Return the scenario or the project's folder that holds each scheme, by the scheme's name."""
    if isinstance(value, Mapping):
        pairs = [(str(name), path(where)) for name, where in value.items()]
    else:
        pairs = [str(item).partition("=")[::2] for item in kinds.as_list(value)]
    if not all(re.fullmatch(r"\w[\w-]{0,39}", name) for name, _ in pairs):
        raise ValueError("must be NAME or NAME=WHERE, with up to 40 letters, digits or _ in NAME")
    if len({name.casefold() for name, _ in pairs}) < len(pairs):
        raise ValueError("must give each scheme a name of its own")
    return {name: where or name for name, where in pairs}


@kind("MATRIX", "FilePath | WithOptions", offers="matrices")
def matrix_or_file(value: Any) -> Any:
    """Return a matrix's name or path, which Python may also give as a `Path`."""
    return matrix_name(value) if isinstance(value, Mapping) else path(value)


estimate_name = replace(kinds.text, metavar="NEW", offers="estimates")
other_network = replace(path, metavar="WHERE", offers="scenarios")


def _as_in_an_estimate(key: str, about: str = "") -> Any:
    """Declare an option that an estimate has too, with another help text if `about` is given."""
    same = OPTIONS[key]
    return option(about or same.about, same.parse, default=same.default, metavar=same.metavar)


@option_group(JOB)
class CarryingSettings:
    """How a base year's adjustment is carried to a later year's matrix, and where that is saved."""

    forecast: str = option("the demand model's own matrix of the later year", matrix_or_file)
    lookup: str | None = _as_in_an_estimate(
        "lookup", "that matrix's lookup of zone ids, if in doubt"
    )
    name: str | None = _as_in_an_estimate("name", "name of the carried matrix and any tables")
    overwrite: bool = _as_in_an_estimate("overwrite", "replace an earlier result of that name")
    scenario: str | None = _as_in_an_estimate("scenario", "scenario that has the estimate")
    by: str = option("how the adjustment is carried over", kinds.one_of(*WAYS), default="pivot")
    cap: float | None = option(
        "pivot: growth beyond K times the prior is added; 5 if not given", number(1, shown="K")
    )
    growth: float | None = option(
        "the factor by which the trips grow, if over 3 or under a third", kinds.positive
    )
    zone_changes: Any = option("table of `old` and `new` zones, where they differ", table)
    decimal: str | None = _as_in_an_estimate("decimal", "decimal mark of the tables of zones")


@option_group(JOB)
class CarryOverSettings(CarryingSettings):
    """The options of `carry-over`, which needs only matrices and no saved estimate."""

    prior: str = option("the base-year prior", matrix_or_file)
    adjusted: str = option("the base-year estimate", matrix_or_file)
    periods: tuple[str, ...] | None = option(
        "carry NAME_am and so on; if not given, those that --adjusted was estimated with",
        kinds.names,
    )


@option_group(JOB)
class ForecastSettings(CarryingSettings):
    """The options of `forecast`, which also assigns the carried matrix to each later network."""

    estimate: str = option("the saved estimate of the base year", estimate_name)
    zone_data: Any = _as_in_an_estimate(
        "zone_data", "in place of --forecast: the later land use, for an estimate from zone data"
    )
    matrix_where: tuple[str, ...] = _as_in_an_estimate(
        "matrix_where", "keep just these rows of --forecast, if it is a list of trips"
    )
    network: str | None = option(
        "scenario or project with the later year's network, if it differs", other_network
    )
    scheme: dict[str, str] | None = option(
        "a scheme, and its scenario or project; give it once for each", schemes
    )
    growth_error: float = option(
        "relative standard error of the growth factor in --forecast",
        number(0, 1, shown="SHARE"),
        default=GROWTH_ERROR,
    )
    max_unreachable: float | None = _as_in_an_estimate(
        "max_unreachable",
        "share of the trips that may have no path; 0.01 more than today if not given",
    )
    junctions: tuple[int, ...] | str = _as_in_an_estimate(
        "junctions", "nodes whose turns to give; else those of the estimate"
    )
    report: str | None = _as_in_an_estimate("report")
    workbook: str | None = _as_in_an_estimate("workbook")
    layers: str | None = _as_in_an_estimate("layers", "write the tables as map layers")
    threads: int | None = _as_in_an_estimate("threads")
    max_memory: float | None = _as_in_an_estimate("max_memory")


FORECAST_OPTIONS = options_of(ForecastSettings)
