"""The options of a forecast. Those that an estimate has too mean the same here."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .option_types import number, option, options_of, path, positive
from .options import CONTROLS, JOB, Settings, matrix_name

GROWTH_ERROR = 0.2  # docs/forecasts.md has the evidence
WAYS = "ratio", "difference", "pivot"


def schemes(value: Any) -> dict[str, str]:
    """By name, the scenario or folder that has each."""
    if isinstance(value, Mapping):
        pairs = [(str(name), path(where)) for name, where in value.items()]
    else:
        items = value if isinstance(value, list | tuple) else [value]
        pairs = [str(item).partition("=")[::2] for item in items]
    if not all(re.fullmatch(r"\w[\w-]{0,39}", name) for name, _ in pairs):
        raise ValueError("must be NAME or NAME=WHERE, with up to 40 letters, digits or _ in NAME")
    if len({name.casefold() for name, _ in pairs}) < len(pairs):
        raise ValueError("must give each scheme a name of its own")
    return {name: where or name for name, where in pairs}


def later_matrix(value: Any) -> Any:
    return matrix_name(value) if isinstance(value, Mapping) else path(value)


def _as_in_an_estimate(key: str, about: str = "") -> Any:
    original = Settings.__dataclass_fields__[key]
    about = about or original.metadata["about"]
    return field(default=original.default, metadata=original.metadata | {"about": about})


@dataclass(frozen=True)
class ForecastSettings:
    estimate: str = option(JOB, "the saved estimate of the base year", metavar="NEW")
    forecast: str = option(
        JOB, "the demand model's own matrix of the later year", later_matrix, metavar="MATRIX"
    )
    matrix_where: tuple[str, ...] = _as_in_an_estimate(
        "matrix_where", "keep just these rows of it, if it is a list of trips"
    )
    name: str | None = _as_in_an_estimate("name", "name of the carried matrix and the tables")
    scenario: str | None = _as_in_an_estimate("scenario", "scenario that has the estimate")
    network: str | None = option(
        JOB,
        "scenario or project with the later year's network, if it differs",
        path,
        metavar="WHERE",
    )
    scheme: dict[str, str] | None = option(
        JOB,
        "a scheme, and its scenario or project; give it once for each",
        schemes,
        metavar="NAME[=WHERE]",
    )
    growth_error: float = option(
        CONTROLS,
        "relative standard error of the growth factor in that matrix",
        number(0, 1),
        default=GROWTH_ERROR,
        metavar="SHARE",
    )
    growth: float | None = option(
        CONTROLS,
        "the factor by which the trips grow, if over 3 or under a third",
        positive,
        metavar="X",
    )
    max_unreachable: float | None = _as_in_an_estimate(
        "max_unreachable",
        "share of the trips that may have no path; 0.01 more than today if not given",
    )
    by: str = option(CONTROLS, "how the adjustment is carried over", default="pivot", choices=WAYS)
    cap: float | None = option(
        CONTROLS,
        "pivot: growth beyond K times the prior is added; 5 if not given",
        number(1),
        metavar="K",
    )
    lookup: str | None = _as_in_an_estimate(
        "lookup", "that matrix's lookup of zone ids, if in doubt"
    )
    junctions: tuple[int, ...] | str = _as_in_an_estimate(
        "junctions", "nodes whose turns to give; else those of the estimate"
    )
    report: str | None = _as_in_an_estimate("report")
    workbook: str | None = _as_in_an_estimate("workbook")
    layers: str | None = option(JOB, "write the tables as map layers", path, metavar="FILE.gpkg")
    overwrite: bool = _as_in_an_estimate("overwrite", "replace an earlier result of that name")
    threads: int | None = _as_in_an_estimate("threads")
    max_memory: float | None = _as_in_an_estimate("max_memory")


FORECAST_OPTIONS = options_of(ForecastSettings)
