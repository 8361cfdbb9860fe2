"""Every option. A new one also needs a line in `keywords.py`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from .errors import did_you_mean, refusal
from .option_types import (
    FURTHER_OPTIONS,
    OF_ANY,
    build,
    conditions,
    cost_source,
    flag,
    held_share,
    list_of,
    names,
    new_field,
    new_name,
    node_ids,
    number,
    number_or_field,
    option,
    options_of,
    own_options,
    pairs,
    path,
    period_name,
    positive,
    text,
    translations,
    whole,
    with_options,
)

# In the order of the codes in delay_functions.py, and of the parameters in AequilibraE.
VDF_PARAMETERS: dict[str, dict[str, float | None]] = {  # with their defaults
    "bpr": {"alpha": 0.15, "beta": 4.0},
    "bpr2": {"alpha": 0.15, "beta": 4.0},
    "conical": {"alpha": None, "beta": None},
    "inrets": {"alpha": None},
    "akcelik": {"alpha": 0.25, "tau": None, "length": None},
}

# The groups under which the help and the manual list the options.
JOB = "Job"
MODEL = "Assignment"
DATA = "Observations"
WEIGHTS = "Weights"
CONTROLS = "Controls"
METHOD = "Method"
OUTPUT = "Output"
OBSERVATIONS = (
    *("counts", "link_totals", "turns", "plate_matches"),
    *("trip_ends", "sector_totals", "trip_lengths"),
)
USUAL_CAPACITY = "capacity"
LONG_NAMES = {"factor": "count_factor"}  # of a table's own options, as the flags have them


def table(value: Any) -> Any:
    """A path or a data frame; or a mapping of that `file` and its own reading options."""
    if not isinstance(value, Mapping):
        return value if hasattr(value, "columns") else path(value)
    own = {str(key).replace("-", "_"): each for key, each in value.items() if each is not None}
    if "file" not in own:
        raise ValueError("must have a `file` beside its reading options")
    file = table(own.pop("file"))
    if "count_factor" in own:
        own["factor"] = own.pop("count_factor")
    known = [*OF_ANY, *FURTHER_OPTIONS["counts"]]
    for key in sorted(own.keys() - set(known)):
        raise refusal(
            "unknown_option",
            f"'{key}' is not an option for reading. {did_you_mean(key, known)}",
            ids=[key],
        )
    parsed = build(Settings, {LONG_NAMES.get(key, key): each for key, each in own.items()})
    return with_options(file, {key: getattr(parsed, LONG_NAMES.get(key, key)) for key in own})


def tables(value: Any) -> tuple[Any, ...]:
    items = value if isinstance(value, list | tuple) else [value]
    return tuple(map(table, items))


def samples(value: Any) -> tuple[str, ...]:
    keys = [name.lower().lstrip("-").replace("-", "_") for name in names(value)]
    if not set(keys) <= set(OBSERVATIONS):
        raise ValueError(f"must be among {', '.join(OBSERVATIONS)}")
    return tuple(dict.fromkeys(keys))


def matrix_name(value: Any) -> Any:
    """One that is a list of trips may have its own reading options."""
    if not isinstance(value, Mapping):
        return with_options(text(value), own_options(value))
    if not isinstance(source := table(value), str):
        raise ValueError("must have a name or a path as its `file`")
    return source


@dataclass(frozen=True)
class ClassSettings:
    """What is not given is taken from the options of the same name."""

    name: str | None = option(MODEL, "what the counts call the class")
    matrix: str | None = option(MODEL, "its prior matrix", matrix_name)
    core: tuple[str, ...] | None = option(MODEL, "its cores", names)
    mode: str | None = option(MODEL, "its mode")
    pce: float | None = option(MODEL, "passenger car equivalent", positive)
    cost_field: str | None = option(MODEL, "link field with its cost at free flow")
    vot: float | None = option(MODEL, "value of time", positive)
    fixed_cost: str | None = option(MODEL, "link field with a fixed cost")
    fixed_cost_multiplier: float | None = option(MODEL, "factor on that field", number(0))
    through_centroids: bool | None = option(MODEL, "paths may pass through centroids", flag)


user_classes = list_of(ClassSettings, "class")


@dataclass(frozen=True)
class PeriodSettings:
    """What is not given is taken from the options of the same name."""

    name: str | None = option(MODEL, "what the counts call the period", period_name)
    matrix: str | None = option(MODEL, "its prior matrix", matrix_name)
    core: tuple[str, ...] | None = option(MODEL, "its cores", names)
    capacity_field: str | None = option(MODEL, "link field with its capacity")
    time_field: str | None = option(MODEL, "link field with its free-flow time")
    fixed_cost: str | None = option(MODEL, "link field with its fixed cost")
    preload: str | None = option(MODEL, "link field with its preload")
    classes: tuple[ClassSettings, ...] | None = option(MODEL, "its classes", user_classes)
    period_hours: float | None = option(MODEL, "hours that it covers", positive)


@dataclass(frozen=True)
class Settings:
    project: str | None = option(JOB, "folder of the AequilibraE project", path)
    scenario: str | None = option(JOB, "scenario to work in, if not the root", metavar="NAME")
    matrix: str | None = option(
        JOB,
        "the prior: a matrix of the project, an OMX file or a table",
        matrix_name,
        metavar="NAME",
    )
    matrix_where: tuple[str, ...] = option(
        JOB,
        "keep just these rows of a list of trips, as part=morning",
        conditions,
        default=(),
        metavar="COLUMN=VALUE",
    )
    core: tuple[str, ...] | None = option(
        JOB, "cores to estimate, with commas between; all if not given", names, metavar="CORE"
    )
    lookup: str | None = option(
        JOB,
        "the prior's lookup of zone ids, if in doubt; or `ascending` for the centroids in order",
        metavar="NAME",
    )
    counts: tuple[Any, ...] = option(JOB, "link counts", tables, default=(), metavar="FILE")
    name: str | None = option(JOB, "name of the new matrix", new_name, metavar="NEW")
    overwrite: bool = option(JOB, "replace an earlier estimate of that name", flag, default=False)

    mode: str = option(MODEL, "mode of the network", default="c", metavar="ID")
    time_field: str = option(MODEL, "free-flow time", default="free_flow_time", metavar="FIELD")
    capacity_field: str | None = option(
        MODEL, "capacity over the matrix's period; `capacity` if not given", metavar="FIELD"
    )
    vdf: str = option(MODEL, "volume-delay function", default="bpr", choices=tuple(VDF_PARAMETERS))
    alpha: float | str | None = option(
        MODEL, "its alpha; 0.15 for BPR", number_or_field, metavar="NUMBER|FIELD"
    )
    beta: float | str | None = option(
        MODEL, "its beta; 4 for BPR", number_or_field, metavar="NUMBER|FIELD"
    )
    tau: float | str | None = option(
        MODEL, "Akcelik's tau", number_or_field, metavar="NUMBER|FIELD"
    )
    length: float | str | None = option(
        MODEL, "Akcelik's length", number_or_field, metavar="NUMBER|FIELD"
    )
    cost_field: str | None = option(
        MODEL, "cost at free flow, in units of time, if it is not that time", metavar="FIELD"
    )
    fixed_cost: str | None = option(MODEL, "link field with a fixed cost", metavar="FIELD")
    fixed_cost_multiplier: float = option(
        MODEL, "factor on that field", number(0), default=1.0, metavar="X"
    )
    vot: float = option(
        MODEL, "value of time, which divides the fixed cost", positive, default=1.0, metavar="X"
    )
    pce: float = option(MODEL, "passenger car equivalent", positive, default=1.0, metavar="X")
    preload: str | None = option(MODEL, "link field with a preload, in PCE", metavar="FIELD")
    through_centroids: bool = option(MODEL, "let paths pass through centroids", flag, default=False)
    classes: tuple[ClassSettings, ...] = option(MODEL, "several classes", user_classes, default=())
    periods: tuple[PeriodSettings, ...] = option(
        MODEL, "several periods, estimated together", list_of(PeriodSettings, "period"), default=()
    )

    link_totals: Any = option(DATA, "totals over several links", table, metavar="FILE")
    turns: Any = option(DATA, "turning counts", table, metavar="FILE")
    plate_matches: Any = option(
        DATA, "vehicles that passed one link and later another", table, metavar="FILE"
    )
    trip_ends: Any = option(DATA, "productions and attractions", table, metavar="FILE")
    sector_totals: Any = option(DATA, "trips between sectors or zones", table, metavar="FILE")
    trip_lengths: Any = option(DATA, "a trip-length distribution", table, metavar="FILE")
    travel_times: Any = option(
        DATA, "observed times or speeds, of links or of journeys", table, metavar="FILE"
    )
    sectors: Any = option(DATA, "the sector of each zone", table, metavar="FILE")
    expand: tuple[str, ...] = option(
        DATA,
        "tables that are samples with an unknown factor, as sector_totals,plate_matches",
        samples,
        default=(),
        metavar="TABLE,...",
    )
    distance_field: str = option(
        DATA, "link field for trip lengths", default="distance", metavar="FIELD"
    )
    units: str | None = option(
        DATA,
        "what is counted; vehicles if not given, and pce includes a preload",
        choices=("vehicles", "pce"),
    )
    columns: dict[str, str] | None = option(
        DATA,
        "your names for our columns, as link_id=ID,count=h07+h08 or count:NB=north,count:car=cars",
        pairs,
        metavar="OURS=YOURS",
    )
    values: dict[str, str] | None = option(
        DATA,
        "what your values in our columns mean, as heading:1=N,heading:5=S or direction:2=BA",
        translations,
        metavar="COLUMN:YOURS=OURS",
    )
    where: tuple[str, ...] = option(
        DATA,
        "keep just these rows, as day=Tue,Wed or time=07:00..07:45",
        conditions,
        default=(),
        metavar="COLUMN=VALUE",
    )
    dates: str | None = option(
        DATA, "how to read 08/04/2025, if in doubt", choices=("day-first", "month-first")
    )
    repeats: str | None = option(
        DATA,
        "merge the rows of one site; daily-mean is the mean over days of each day's sum",
        choices=("sum", "mean", "daily-mean"),
    )
    count_factor: float | None = option(
        DATA,
        "multiply the traffic counts by this; 1 says that their scale is right",
        positive,
        metavar="X",
    )
    zero_is_missing: bool = option(DATA, "skip the counts that are zero", flag, default=False)
    zero_is_count: bool = option(DATA, "fit them, even on busy roads", flag, default=False)
    rescale_prior: bool = option(
        DATA,
        "the counts are right and the prior's level is not, so scale it first",
        flag,
        default=False,
    )
    crs: str | None = option(
        DATA, "coordinate system of the columns x and y, as EPSG:27700", metavar="SYSTEM"
    )
    station_field: str | None = option(
        DATA, "link field that holds the counts' station ids", metavar="FIELD"
    )
    search_radius: float = option(
        DATA,
        "metres from a count's point within which its road is sought",
        number(0, 5000, above=True),
        default=100.0,
        metavar="M",
    )
    decimal: str | None = option(DATA, "decimal mark, if in doubt", choices=("point", "comma"))
    encoding: str | None = option(DATA, "code page of text files, as cp1250", metavar="NAME")
    hold_out: float | str = option(
        DATA,
        "share of stations to keep out of the fit, besides those marked in the file; none fits "
        "those too",
        held_share,
        default=0.0,
        metavar="SHARE",
        alone="marked",
    )

    aim: str = option(
        WEIGHTS,
        "where the routes are wrong: fit the counts closely, estimate the true trips, or go as "
        "near the counts as does the trips no harm",
        default="balanced",
        choices=("counts", "trips", "balanced"),  # QGIS's models store the place of a choice
    )
    calibrate_times: str | None = option(
        WEIGHTS,
        "adjust the free-flow times too, and save them as this new link field",
        new_field,
        metavar="FIELD",
    )
    gamma: float | None = option(
        WEIGHTS,
        "the paper's weights, T = I and S = I/G; else they are chosen from the data",
        positive,
        metavar="G",
    )
    count_error: float | None = option(
        WEIGHTS, "relative standard error of counts without a std", positive, metavar="SHARE"
    )
    prior_error: float | None = option(
        WEIGHTS, "relative standard error of each cell of the prior", positive, metavar="SHARE"
    )
    prior_std: str | None = option(
        WEIGHTS, "matrix with the standard error of each cell", matrix_name, metavar="MATRIX"
    )

    max_change: float | None = option(
        CONTROLS,
        "find the best fit that moves at most this share of the trips, as 0.1",
        number(0, 2),
        metavar="SHARE",
    )
    target_rmse: float | None = option(
        CONTROLS,
        "find the least change that reaches this %RMSE on the fitted link counts",
        positive,
        metavar="PERCENT",
    )
    max_end_change: float | None = option(
        CONTROLS,
        "most change in any zone's production or attraction, as 0.1",
        number(0),
        metavar="SHARE",
    )
    max_total_change: float | None = option(
        CONTROLS, "most change in the total of trips", number(0), metavar="SHARE"
    )
    max_length_change: float | None = option(
        CONTROLS, "most change in the mean trip length", number(0), metavar="SHARE"
    )
    max_time_change: float = option(
        CONTROLS,
        "most change in a calibrated time: 0.25 allows factors from 1/1.25 to 1.25",
        number(0, 10, above=True),
        default=0.25,
        metavar="SHARE",
    )
    background: tuple[str, ...] = option(
        CONTROLS, "classes to hold fixed", names, default=(), metavar="CLASS"
    )
    frozen: Any = option(CONTROLS, "cells, zones or sector pairs to keep", table, metavar="FILE")
    max_factor: float | None = option(
        CONTROLS, "keep each cell between prior/F and prior*F", number(1), metavar="F"
    )
    lower: str | None = option(
        CONTROLS, "matrix with each cell's least value", matrix_name, metavar="MATRIX"
    )
    upper: str | None = option(
        CONTROLS, "matrix with each cell's most", matrix_name, metavar="MATRIX"
    )
    grow_zeros: float | None = option(
        CONTROLS, "let zero cells move as if they held this many trips", positive, metavar="TRIPS"
    )
    max_unreachable: float | None = option(
        CONTROLS,
        "share of the trips that may have no path; 0.01 if not given",
        number(0, 1),
        metavar="SHARE",
    )
    nan_as_zero: bool = option(CONTROLS, "read NaN cells of the prior as zero", flag, default=False)

    method: str | None = option(
        METHOD, "iterated, unless an option asks for the other", choices=("iterated", "decoupled")
    )
    costs: str | None = option(
        METHOD,
        "decoupled: where link costs come from; observed with --travel-times, and else counts",
        cost_source,
        metavar="counts|observed|prior|result:NAME",
    )
    tolerance: float | None = option(
        METHOD,
        "decoupled: take just the paths within this share of the shortest",
        number(0),
        metavar="T",
    )
    max_paths: int = option(
        METHOD, "decoupled: most paths for one pair", whole, default=1000, metavar="N"
    )
    solver: str = option(
        METHOD,
        "the paper's two imply decoupled",
        default="auto",
        choices=("auto", "acpfe", "sacpfe"),
    )
    max_rounds: int = option(METHOD, "iterated: most rounds", whole, default=20, metavar="N")
    check: str = option(
        METHOD,
        "which matrices AequilibraE assigns; other flows are from our own equilibrium",
        default="both",
        choices=("both", "after", "none"),
    )
    gap: float | None = option(
        METHOD,
        "relative gap of the closing assignments; 1e-4 if not given",
        number(0, 1, above=True),
        metavar="G",
    )
    max_iterations: int | None = option(
        METHOD, "most iterations of those assignments; 1000 if not given", whole, metavar="N"
    )
    threads: int | None = option(
        METHOD, "most processor cores to use; else OMP_NUM_THREADS, or all", whole, metavar="N"
    )
    max_memory: float | None = option(
        METHOD, "refuse a run that needs more; what is free if not given", positive, metavar="GB"
    )

    report: str | None = option(OUTPUT, "write the HTML report", path, metavar="FILE.html")
    workbook: str | None = option(
        OUTPUT, "write every table, with the settings and units", path, metavar="FILE.xlsx"
    )
    layers: str | None = option(
        OUTPUT,
        "write map layers: links, suspect counts, trip ends and desire lines",
        path,
        metavar="FILE.gpkg",
    )
    reading: str | None = option(
        OUTPUT, "write what became of every row of the observations", path, metavar="FILE.csv"
    )
    junctions: tuple[int, ...] | str = option(
        OUTPUT,
        "save the volume of every turn at these nodes",
        node_ids,
        default=(),
        metavar="NODE,...|all",
    )
    group_by: str | None = option(
        OUTPUT,
        "link field for the table of fit by road type; link_type if not given",
        metavar="FIELD",
    )
    period_hours: float | None = option(
        OUTPUT,
        "hours that the matrix and counts cover, for GEH and the criteria",
        positive,
        metavar="H",
    )
    uncertainty: bool = option(
        OUTPUT,
        "save standard errors and where to count next; implied by a report",
        flag,
        default=False,
    )
    path_flows: str | None = option(
        OUTPUT, "export path flows, CSV or Parquet", path, metavar="FILE"
    )
    max_rmse: float | None = option(
        OUTPUT,
        "exit with status 3 above this %RMSE, on held-out counts if there are any",
        positive,
        metavar="PERCENT",
    )

    @property
    def by_period(self) -> list["Settings"]:
        """Those of each period by itself, or else just these."""
        stated = [
            {key: value for key, value in vars(period).items() if value and key != "name"}
            for period in self.periods
        ]
        return [replace(self, periods=(), **values) for values in stated] or [self]

    def for_table(self, source: Any, without: tuple[str, ...] = ()) -> "Settings":
        """Those by which a table is read: its own, in place of these. Of the options `without`, it
        has only its own."""
        own = {LONG_NAMES.get(key, key): value for key, value in own_options(source).items()}
        return replace(self, **{key: OPTIONS[key].default for key in without} | own)

    @property
    def closing_gap(self) -> float:
        return self.gap or 1e-4

    @property
    def closing_iterations(self) -> int:
        return self.max_iterations or 1000


OPTIONS = options_of(Settings)


OF_COMPARE = [key for key in OPTIONS if OPTIONS[key].group in (JOB, MODEL, DATA) and key != "name"]
OF_COMPARE += ["nan_as_zero", "check", "gap", "max_iterations", "threads", "period_hours"]
OF_COMPARE += ["max_unreachable", "max_memory"]
OF_COMPARE += ["report", "workbook", "layers", "junctions", "group_by"]
