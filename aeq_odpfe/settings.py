"""Every option, defined once for the API, the flags, the settings file and the QGIS form.

Only the standard library is imported here, so that help and refusals come at once.
"""

import math
import os
import re
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

from .errors import Findings, InputError, nearest

VDF_PARAMETERS: dict[str, dict[str, float | None]] = {  # with their defaults
    "bpr": {"alpha": 0.15, "beta": 4.0},
    "bpr2": {"alpha": 0.15, "beta": 4.0},
    "conical": {"alpha": None, "beta": None},
    "inrets": {"alpha": None},
    "akcelik": {"alpha": 0.25, "tau": None, "length": None},
}
Parser = Callable[[Any], Any]
S = TypeVar("S")


def text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise ValueError("must be a name")
    return str(value)


def flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("must be true or false")
    return value


def path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or value == "":
        raise ValueError("must be a path")
    return os.fspath(value)


def table(value: Any) -> Any:
    return value if hasattr(value, "columns") else path(value)  # a data frame stays one


def tables(value: Any) -> tuple[Any, ...]:
    return tuple(map(table, value if isinstance(value, list | tuple) else [value]))


def names(value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else text(value).split(",")
    return tuple(text(item).strip() for item in items)


def pairs(value: Any) -> dict[str, str]:
    items = value.items() if isinstance(value, Mapping) else [v.split("=", 1) for v in names(value)]
    if any(len(item) != 2 for item in items):
        raise ValueError("must be pairs such as count=AADT,link_id=ID")
    return {text(ours).strip(): text(theirs).strip() for ours, theirs in items}


def number(
    low: float, high: float = math.inf, *, above: bool = False, whole: bool = False
) -> Parser:
    def parse(value: Any) -> float:
        try:
            x = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            x = math.nan
        if not low <= x < high or (above and x == low) or (whole and x % 1):
            limits = f"{'above' if above else 'of at least'} {low:g}"
            limits += f" and below {high:g}" * (high < math.inf)
            raise ValueError(f"must be a {'whole ' * whole}number {limits}")
        return int(x) if whole else x

    return parse


positive, whole = number(0, above=True), number(1, whole=True)


def number_or_field(value: Any) -> float | str:
    return value if isinstance(value, str) and value.isidentifier() else number(0)(value)


def one_of(*choices: str) -> dict[str, Any]:
    def parse(value: Any) -> str:
        if not isinstance(value, str) or value.lower() not in choices:
            raise ValueError(f"must be one of {', '.join(choices)}")
        return value.lower()

    return {"parse": parse, "metavar": "|".join(choices), "choices": choices}


def cost_source(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch("counts|prior|result:.+", value):
        raise ValueError("must be counts, prior or result:NAME")
    return value


def held_share(value: Any) -> float | str:
    return "marked" if value is True or value == "marked" else number(0, 1)(value)


def new_name(value: Any) -> str:
    """Safe as a file name on every system, and as a table name."""
    name = text(value)
    reserved = re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d|sqlite(_.*)?", name, re.IGNORECASE)
    if reserved or not re.fullmatch(r"\w[\w-]{0,59}", name):
        raise ValueError(
            "must be up to 60 letters, digits, _ or -, and no name the system reserves"
        )
    return name


def user_classes(value: Any) -> tuple["ClassSettings", ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(v, Mapping) for v in value):
        raise ValueError("must be a list, with the keys of one class in each entry")
    return tuple(build(ClassSettings, entry) for entry in value)


def option(
    group: str,
    about: str,
    parse: Parser = text,
    default: Any = None,
    metavar: str = "",
    **more: Any,
) -> Any:
    metadata = {"group": group, "about": about, "parse": parse, "metavar": metavar, **more}
    return field(default=default, metadata=metadata)


JOB, MODEL, DATA = "Job", "Assignment", "Observations"
WEIGHTS, CONTROLS, METHOD, OUTPUT = "Weights", "Controls", "Method", "Output"


# fmt: off
@dataclass(frozen=True)
class ClassSettings:
    """What is not given is taken from the options of the same name."""

    name: str | None = option(MODEL, "what the counts call the class")
    matrix: str | None = option(MODEL, "its prior matrix")
    core: tuple[str, ...] | None = option(MODEL, "its cores", names)
    mode: str | None = option(MODEL, "its mode")
    pce: float | None = option(MODEL, "passenger car equivalent", positive)
    vot: float | None = option(MODEL, "value of time", positive)
    fixed_cost: str | None = option(MODEL, "link field with a fixed cost")
    fixed_cost_multiplier: float | None = option(MODEL, "factor on that field", number(0))
    through_centroids: bool | None = option(MODEL, "paths may pass through centroids", flag)


@dataclass(frozen=True)
class Settings:
    project: str | None = option(JOB, "folder of the AequilibraE project", path)
    scenario: str | None = option(JOB, "scenario to work in, if not the root", metavar="NAME")
    matrix: str | None = option(JOB, "the prior: a matrix of the project", metavar="NAME")
    core: tuple[str, ...] | None = option(
        JOB, "cores to estimate, with commas between; all if not given", names, metavar="CORE")
    counts: tuple[Any, ...] = option(JOB, "link counts", tables, (), "FILE")
    name: str | None = option(JOB, "name of the new matrix", new_name, metavar="NEW")
    overwrite: bool = option(JOB, "replace an earlier estimate of that name", flag, False)

    mode: str = option(MODEL, "mode of the network", text, "c", "ID")
    time_field: str = option(MODEL, "free-flow time", text, "free_flow_time", "FIELD")
    capacity_field: str = option(MODEL, "capacity", text, "capacity", "FIELD")
    vdf: str = option(MODEL, "volume-delay function", default="bpr", **one_of(*VDF_PARAMETERS))
    alpha: float | str | None = option(
        MODEL, "its alpha; 0.15 for BPR", number_or_field, metavar="NUMBER|FIELD")
    beta: float | str | None = option(
        MODEL, "its beta; 4 for BPR", number_or_field, metavar="NUMBER|FIELD")
    tau: float | str | None = option(
        MODEL, "Akcelik's tau", number_or_field, metavar="NUMBER|FIELD")
    length: float | str | None = option(
        MODEL, "Akcelik's length", number_or_field, metavar="NUMBER|FIELD")
    fixed_cost: str | None = option(MODEL, "link field with a fixed cost", metavar="FIELD")
    fixed_cost_multiplier: float = option(MODEL, "factor on that field", number(0), 1.0, "X")
    vot: float = option(MODEL, "value of time, which divides the fixed cost", positive, 1.0, "X")
    pce: float = option(MODEL, "passenger car equivalent", positive, 1.0, "X")
    preload: str | None = option(MODEL, "link field with a preload, in PCE", metavar="FIELD")
    through_centroids: bool = option(MODEL, "let paths pass through centroids", flag, False)
    classes: tuple[ClassSettings, ...] = option(MODEL, "several classes", user_classes, ())

    link_totals: Any = option(DATA, "totals over several links", table, metavar="FILE")
    turns: Any = option(DATA, "turning counts", table, metavar="FILE")
    trip_ends: Any = option(DATA, "productions and attractions", table, metavar="FILE")
    sector_totals: Any = option(DATA, "sector-to-sector totals", table, metavar="FILE")
    trip_lengths: Any = option(DATA, "a trip-length distribution", table, metavar="FILE")
    sectors: Any = option(DATA, "the sector of each zone", table, metavar="FILE")
    distance_field: str = option(DATA, "link field for trip lengths", text, "distance", "FIELD")
    units: str = option(DATA, "what is counted", default="vehicles", **one_of("vehicles", "pce"))
    columns: dict[str, str] | None = option(
        DATA, "your names for our columns, as count=AADT,link_id=ID", pairs, metavar="OURS=YOURS")
    decimal: str | None = option(DATA, "decimal mark, if in doubt", **one_of("point", "comma"))
    encoding: str | None = option(DATA, "code page of text files, as cp1250", metavar="NAME")
    hold_out: float | str = option(
        DATA, "share of stations to keep out of the fit, besides those marked in the file",
        held_share, 0.0, "SHARE", const="marked")

    gamma: float | None = option(
        WEIGHTS, "the paper's weights, T = I and S = I/G; else they are chosen from the data",
        positive, metavar="G")
    count_error: float | None = option(
        WEIGHTS, "relative standard error of counts without a std", positive, metavar="SHARE")
    prior_error: float | None = option(
        WEIGHTS, "relative standard error of each cell of the prior", positive, metavar="SHARE")
    prior_std: str | None = option(
        WEIGHTS, "matrix with the standard error of each cell", metavar="MATRIX")

    max_change: float | None = option(
        CONTROLS, "find the best fit that moves at most this share of the trips, as 0.1",
        number(0, 2), metavar="SHARE")
    target_rmse: float | None = option(
        CONTROLS, "find the least change that reaches this %RMSE on the fitted link counts",
        positive, metavar="PERCENT")
    background: tuple[str, ...] = option(CONTROLS, "classes to hold fixed", names, (), "CLASS")
    frozen: Any = option(CONTROLS, "cells, zones or sector pairs to keep", table, metavar="FILE")
    max_factor: float | None = option(
        CONTROLS, "keep each cell between prior/F and prior*F", number(1), metavar="F")
    lower: str | None = option(CONTROLS, "matrix with each cell's least value", metavar="MATRIX")
    upper: str | None = option(CONTROLS, "matrix with each cell's most", metavar="MATRIX")
    grow_zeros: float | None = option(
        CONTROLS, "let zero cells move as if they held this many trips", positive, metavar="TRIPS")
    nan_as_zero: bool = option(CONTROLS, "read NaN cells of the prior as zero", flag, False)

    method: str | None = option(
        METHOD, "iterated, unless an option asks for the other", **one_of("iterated", "decoupled"))
    costs: str | None = option(
        METHOD, "decoupled: where link costs come from; counts if not given", cost_source,
        metavar="counts|prior|result:NAME")
    tolerance: float | None = option(
        METHOD, "decoupled: take just the paths within this share of the shortest", number(0),
        metavar="T")
    max_paths: int = option(METHOD, "decoupled: most paths for one pair", whole, 1000, "N")
    solver: str = option(
        METHOD, "the paper's two imply decoupled", default="auto",
        **one_of("auto", "acpfe", "sacpfe"))
    max_rounds: int = option(METHOD, "iterated: most rounds", whole, 20, "N")
    check: str = option(
        METHOD, "which matrices AequilibraE assigns; other flows are from our own equilibrium",
        default="both", **one_of("both", "after", "none"))
    gap: float | None = option(
        METHOD, "relative gap of the closing assignments; 1e-4 if not given",
        number(0, 1, above=True), metavar="G")
    max_iterations: int | None = option(
        METHOD, "most iterations of those assignments; 1000 if not given", whole, metavar="N")
    threads: int | None = option(METHOD, "most processor cores to use", whole, metavar="N")
    max_memory: float | None = option(
        METHOD, "refuse a run that needs more; what is free if not given", positive, metavar="GB")

    report: str | None = option(OUTPUT, "write the HTML report", path, metavar="FILE.html")
    period_hours: float | None = option(
        OUTPUT, "hours that the matrix and counts cover, for GEH and the criteria", positive,
        metavar="H")
    uncertainty: bool = option(
        OUTPUT, "save standard errors and where to count next; implied by a report", flag, False)
    path_flows: str | None = option(
        OUTPUT, "export path flows, CSV or Parquet", path, metavar="FILE")
    max_rmse: float | None = option(
        OUTPUT, "exit with status 3 above this %RMSE, on held-out counts if there are any",
        positive, metavar="PERCENT")

    @property
    def tables(self) -> list[Any]:
        """All that are given."""
        single = [getattr(self, f.name) for f in fields(self) if f.metadata["parse"] is table]
        return [*self.counts, *(source for source in single if source is not None)]
# fmt: on


def spelled(key: str) -> str:
    return "--" + key.replace("_", "-")


def build(kind: type[S], values: Mapping[str, Any]) -> S:
    """Check and convert each value. `None` stands for the default."""
    known = {f.name: f for f in fields(kind)}  # type: ignore[arg-type]
    found, parsed = Findings(), {}
    for given, value in values.items():
        key = str(given).replace("-", "_")
        if key not in known:
            found.errors.append(f"'{given}' is not a setting. {nearest(key, known)}")
        elif value is not None:
            try:
                parsed[key] = known[key].metadata["parse"](value)
            except InputError as error:
                found.errors += [f"{key}: {problem}" for problem in error.problems]
            except ValueError as error:
                found.errors.append(f"{spelled(key)} {error}, not {reprlib.repr(value)}.")
    found.stop_on_errors()
    return kind(**parsed)


def make_settings(values: Mapping[str, Any], required: tuple[str, ...] = ()) -> Settings:
    s, found = build(Settings, values), Findings()
    for key in required:
        if getattr(s, key) is None and not (key == "matrix" and s.classes):
            about = Settings.__dataclass_fields__[key].metadata["about"]
            found.errors.append(
                f"{'PROJECT' if key == 'project' else spelled(key)} is needed: {about}."
            )
    others = s.link_totals, s.turns, s.trip_ends, s.sector_totals, s.trip_lengths
    if not s.counts and all(source is None for source in others):
        found.errors.append(
            "Counts are needed: give --counts a table of link_id, direction, count."
        )
    papers = {"--costs": s.costs, "--tolerance": s.tolerance}
    papers[f"--solver {s.solver}"] = None if s.solver == "auto" else s.solver
    asked = [key for key, value in papers.items() if value is not None]
    if asked and s.method == "iterated":
        found.errors.append(f"{asked[0]} belongs to --method decoupled. Leave one of the two out.")
    method = s.method or ("decoupled" if asked else "iterated")
    for key in "max_change", "target_rmse":
        if getattr(s, key) is not None and method == "decoupled":
            found.errors.append(
                f"{spelled(key)} belongs to --method iterated. With the decoupled method, trade "
                "fit against change by --gamma."
            )
    stated = [k for k in ("gamma", "prior_error", "prior_std") if getattr(s, k) is not None]
    if len(stated) > 1 or (s.gamma and s.count_error):
        both = " and ".join(map(spelled, [*stated, "count_error"][:2]))
        found.errors.append(f"{both} both state the weights. Leave one out.")
    found.stop_on_errors()
    return replace(s, method=method)


def as_values(settings: Any) -> dict[str, Any]:
    """What differs from the defaults, in the form of a settings file."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        if isinstance(value, ClassSettings):
            return as_values(value)
        return "(data frame)" if hasattr(value, "columns") else value

    values = {f: plain(getattr(settings, f.name)) for f in fields(settings)}
    return {f.name: v for f, v in values.items() if v != plain(f.default)}
