"""Every option of an estimate, each declared once, in the part of `Settings` that is read together.

The flags, the keys of a settings file and the forms in QGIS follow from these declarations. After a
change, `python docs/options.py` writes the manual's list and the types of the keywords anew.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from . import option_types as kinds
from .errors import did_you_mean, refusal
from .option_types import flag, kind, number, numeric_field, one_of, option, option_group, positive

# In the order of the codes in delay_functions.py, and of the parameters in AequilibraE.
VDF_PARAMETERS: dict[str, dict[str, float | None]] = {  # with their defaults
    "bpr": {"alpha": 0.15, "beta": 4.0},
    "bpr2": {"alpha": 0.15, "beta": 4.0},
    "conical": {"alpha": None, "beta": None},
    "inrets": {"alpha": None},
    "akcelik": {"alpha": 0.25, "tau": None, "length": None},
}
OBSERVATIONS = (
    *("counts", "link_totals", "turns", "plate_matches"),
    *("trip_ends", "sector_totals", "trip_lengths"),
)
USUAL_CAPACITY = "capacity"
LONG_NAMES = {"factor": "count_factor"}  # of a table's own options, as the flags have them

# The groups of options that other code picks out.
JOB = "Job"
MODEL = "Assignment"
DATA = "Observations"
OUTPUT = "Output"
PAPER = "The paper's method"
# The help sets some options apart from their groups, under these headings.
USUAL = "What most runs need"
RARE = "Rarely needed"


@kind("FILE", "TableSource")
def table(value: Any) -> Any:
    """Return a table's path or data frame. From a mapping, it carries that `file`'s own options."""
    if not isinstance(value, Mapping):
        return value if hasattr(value, "columns") else kinds.path(value)
    own = {str(key).replace("-", "_"): each for key, each in value.items() if each is not None}
    if "file" not in own:
        raise ValueError("must have a `file` beside its reading options")
    file = table(own.pop("file"))
    known = [*kinds.FOR_ANY_TABLE, *kinds.FURTHER_OPTIONS["counts"]]
    for key in sorted(own.keys() - set(known)):
        message = f"'{key}' is not an option for reading. {did_you_mean(key, known)}"
        raise refusal("unknown_option", message, ids=[key])
    parsed = kinds.build(ReadingSettings, {LONG_NAMES.get(key, key): own[key] for key in own})
    return kinds.with_options(file, {key: getattr(parsed, LONG_NAMES.get(key, key)) for key in own})


@kind("FILE", "Tables", default=(), repeatable=True)
def tables(value: Any) -> tuple[Any, ...]:
    """Return one table or a list of tables as a tuple."""
    return tuple(map(table, kinds.as_list(value)))


@kind("MATRIX", "MatrixSource", offers="matrices")
def matrix_name(value: Any) -> Any:
    """Return a matrix's name or path. A list of trips may carry its own reading options."""
    if not isinstance(value, Mapping):
        return kinds.with_options(kinds.text(value), kinds.own_options(value))
    if not isinstance(source := table(value), str):
        raise ValueError("must have a name or a path as its `file`")
    return source


@kind("TABLE,...", "Names", default=())
def samples(value: Any) -> tuple[str, ...]:
    """Return the keys of the options whose tables are samples. The user may write them as flags."""
    keys = [name.lower().lstrip("-").replace("-", "_") for name in kinds.names(value)]
    if not set(keys) <= set(OBSERVATIONS):
        raise ValueError(f"must be among {', '.join(OBSERVATIONS)}")
    return tuple(dict.fromkeys(keys))


cores = replace(kinds.names, metavar="CORE", offers="cores")
delay_function = replace(one_of(*VDF_PARAMETERS), accepts="str")  # AequilibraE's users write BPR
hours = replace(positive, metavar="H", accepts="float | Mapping[str, float]")  # or by period


@option_group(MODEL)
class ClassSettings:
    """One class of vehicles. What it does not state is taken from the option of the same name."""

    name: str | None = option("what the counts call the class", kinds.text)
    matrix: str | None = option("its prior matrix", matrix_name)
    core: tuple[str, ...] | None = option("its cores", cores)
    mode: str | None = option("its mode", kinds.mode_id)
    pce: float | None = option("passenger car equivalent", positive)
    cost_field: str | None = option("link field with its cost at free flow", numeric_field)
    vot: float | None = option("value of time", positive)
    fixed_cost: str | None = option("link field with a fixed cost", numeric_field)
    fixed_cost_multiplier: float | None = option("factor on that field", number(0))
    through_centroids: bool | None = option("paths may pass through centroids", flag, default=None)


user_classes = kinds.list_of(ClassSettings, "class")


@option_group(MODEL)
class PeriodSettings:
    """One period of the day. What it does not state is taken from the option of the same name."""

    name: str | None = option("what the counts call the period", kinds.period_name)
    matrix: str | None = option("its prior matrix", matrix_name)
    core: tuple[str, ...] | None = option("its cores", cores)
    capacity_field: str | None = option("link field with its capacity", numeric_field)
    time_field: str | None = option("link field with its free-flow time", numeric_field)
    fixed_cost: str | None = option("link field with its fixed cost", numeric_field)
    preload: str | None = option("link field with its preload", numeric_field)
    classes: tuple[ClassSettings, ...] | None = option("its classes", user_classes)
    period_hours: float | None = option("hours that it covers", positive)


@option_group(JOB, in_compare=True)
class JobSettings:
    """The project, the prior matrix and the counts of a run, and the name of its result."""

    project: str | None = option("folder of the AequilibraE project", kinds.path)
    scenario: str | None = option("scenario to work in, if not the root", kinds.scenario_name)
    matrix: str | None = option(
        "the prior: a matrix of the project, an OMX file or a table",
        matrix_name,
        metavar="NAME",
        apart=USUAL,
    )
    zone_data: Any = option(
        "in place of a prior: each zone's land use, and `cordon` for external stations",
        table,
        in_compare=False,
    )
    update: str | None = option(
        "go on from this estimate with newer counts, on its prior and with its settings",
        replace(kinds.text, metavar="ESTIMATE", offers="estimates"),
        in_compare=False,
    )
    matrix_where: tuple[str, ...] = option(
        "keep just these rows of a list of trips, as part=morning", kinds.conditions
    )
    core: tuple[str, ...] | None = option(
        "cores to estimate, with commas between; all if not given", cores, apart=USUAL
    )
    lookup: str | None = option(
        "the prior's lookup of zone ids, if in doubt; or `ascending` for the centroids in order",
        kinds.text,
        apart=RARE,
    )
    counts: tuple[Any, ...] = option("link counts", tables, apart=USUAL)
    name: str | None = option(
        "name of the new matrix", kinds.new_name, apart=USUAL, in_compare=False
    )
    overwrite: bool = option("replace an earlier estimate of that name", flag, apart=USUAL)


@option_group(MODEL, in_compare=True)
class AssignmentSettings:
    """How trips are assigned to the network: what an AequilibraE `TrafficAssignment` would say."""

    mode: str = option("mode of the network", kinds.mode_id, default="c")
    time_field: str = option("free-flow time", numeric_field, default="free_flow_time", apart=USUAL)
    capacity_field: str | None = option(
        "capacity over the matrix's period; `capacity` if not given", numeric_field, apart=USUAL
    )
    vdf: str = option("volume-delay function", delay_function, default="bpr")
    alpha: float | str | None = option("its alpha; 0.15 for BPR", kinds.number_or_field)
    beta: float | str | None = option("its beta; 4 for BPR", kinds.number_or_field)
    tau: float | str | None = option("Akcelik's tau", kinds.number_or_field, apart=RARE)
    length: float | str | None = option("Akcelik's length", kinds.number_or_field, apart=RARE)
    cost_field: str | None = option(
        "cost at free flow, in units of time, if it is not that time", numeric_field, apart=RARE
    )
    fixed_cost: str | None = option("link field with a fixed cost", numeric_field)
    fixed_cost_multiplier: float = option("factor on that field", number(0), default=1.0)
    vot: float = option("value of time, which divides the fixed cost", positive, default=1.0)
    pce: float = option("passenger car equivalent", positive, default=1.0)
    preload: str | None = option("link field with a preload, in PCE", numeric_field)
    through_centroids: bool = option("let paths pass through centroids", flag)
    classes: tuple[ClassSettings, ...] = option("several classes", user_classes, default=())
    periods: tuple[PeriodSettings, ...] = option(
        "several periods, estimated together", kinds.list_of(PeriodSettings, "period"), default=()
    )


@option_group(DATA, in_compare=True)
class ReadingSettings:
    """The observations other than link counts, and how the user's tables are read."""

    link_totals: Any = option("totals over several links", table)
    turns: Any = option("turning counts", table)
    plate_matches: Any = option("vehicles that passed one link and later another", table)
    trip_ends: Any = option("productions and attractions", table)
    sector_totals: Any = option("trips between sectors or zones", table)
    trip_lengths: Any = option("a trip-length distribution", table)
    travel_times: Any = option("observed times or speeds, of links or of journeys", table)
    sectors: Any = option("the sector of each zone", table)
    expand: tuple[str, ...] = option(
        "tables that are samples with an unknown factor, as sector_totals,plate_matches", samples
    )
    distance_field: str = option(
        "link field for trip lengths", numeric_field, default="distance", apart=RARE
    )
    units: str | None = option(
        "what is counted; vehicles if not given, and pce includes a preload",
        one_of("vehicles", "pce"),
    )
    columns: dict[str, str] | None = option(
        "your names for our columns, as link_id=ID,count=h07+h08 or count:NB=north,count:car=cars",
        kinds.pairs,
        apart=USUAL,
    )
    values: dict[str, str] | None = option(
        "what your values in our columns mean, as heading:1=N,heading:5=S or direction:2=BA",
        kinds.translations,
    )
    where: tuple[str, ...] = option(
        "keep just these rows, as day=Tue,Wed or time=07:00..07:45", kinds.conditions
    )
    dates: str | None = option(
        "how to read 08/04/2025, if in doubt", one_of("day-first", "month-first"), apart=RARE
    )
    repeats: str | None = option(
        "merge the rows of one site; daily-mean is the mean over days of each day's sum",
        one_of("sum", "mean", "daily-mean"),
    )
    count_factor: float | None = option(
        "multiply the traffic counts by this; 1 says that their scale is right", positive
    )
    zero_is_missing: bool = option("skip the counts that are zero", flag)
    zero_is_count: bool = option("fit them, even on busy roads", flag)
    rescale_prior: bool = option(
        "the counts are right and the prior's level is not, so scale it first", flag
    )
    crs: str | None = option(
        "coordinate system of the columns x and y, as EPSG:27700", kinds.text, metavar="SYSTEM"
    )
    station_field: str | None = option(
        "link field that holds the counts' station ids", kinds.link_field
    )
    search_radius: float = option(
        "metres from a count's point within which its road is sought",
        number(0, 5000, above=True, shown="M"),
        default=100.0,
    )
    decimal: str | None = option("decimal mark, if in doubt", one_of("point", "comma"), apart=RARE)
    encoding: str | None = option("code page of text files, as cp1250", kinds.text, apart=RARE)
    hold_out: float | str = option(
        "share of stations to keep out of the fit, besides those marked in the file; none fits "
        "those too",
        kinds.held_share,
        default=0.0,
        apart=USUAL,
    )

    def for_table(self, source: Any, without: tuple[str, ...] = ()) -> Self:
        """Return the settings by which one table is read, with its own options in place of these.

        The options named in `without` go back to their defaults, unless the table states them.
        """
        own = {LONG_NAMES.get(key, key): value for key, value in kinds.own_options(source).items()}
        return replace(self, **{key: OPTIONS[key].default for key in without} | own)


@option_group("Weights")
class WeightSettings:
    """What the estimate aims at, and how far it trusts the counts, the prior and the routes."""

    aim: str = option(
        "where the routes are wrong: fit the counts closely, estimate the true trips, or go as "
        "near the counts as does the trips no harm",
        one_of("counts", "trips", "balanced"),
        default="balanced",
        apart=USUAL,
    )
    calibrate_times: str | None = option(
        "adjust the free-flow times too, and save them as this new link field", kinds.new_field
    )
    count_error: float | None = option(
        "relative standard error of counts without a std", kinds.positive_share
    )
    prior_error: float | None = option(
        "relative standard error of each cell of the prior", kinds.positive_share
    )
    prior_std: str | None = option("matrix with the standard error of each cell", matrix_name)


@option_group("Controls")
class ControlSettings:
    """The limits on how far the matrix, its totals and the free-flow times may change."""

    max_change: float | None = option(
        "find the best fit that moves at most this share of the trips, as 0.1",
        number(0, 2, shown="SHARE"),
        apart=USUAL,
    )
    target_rmse: float | None = option(
        "find the least change that reaches this %RMSE on the fitted link counts", kinds.percent
    )
    max_end_change: float | None = option(
        "most change in any zone's production or attraction, as 0.1", kinds.share
    )
    max_total_change: float | None = option("most change in the total of trips", kinds.share)
    max_length_change: float | None = option("most change in the mean trip length", kinds.share)
    max_time_change: float = option(
        "most change in a calibrated time: 0.25 allows factors from 1/1.25 to 1.25",
        number(0, 10, above=True, shown="SHARE"),
        default=0.25,
        apart=RARE,
    )
    background: tuple[str, ...] = option(
        "classes to hold fixed", kinds.names, default=(), metavar="CLASS", in_compare=True
    )
    frozen: Any = option("cells, zones or sector pairs to keep", table)
    max_factor: float | None = option(
        "keep each cell between prior/F and prior*F", number(1, shown="F")
    )
    lower: str | None = option("matrix with each cell's least value", matrix_name)
    upper: str | None = option("matrix with each cell's most", matrix_name)
    grow_zeros: float | None = option(
        "let zero cells move as if they held this many trips", positive, metavar="TRIPS"
    )
    max_unreachable: float | None = option(
        "share of the trips that may have no path; 0.01 if not given",
        number(0, 1, shown="SHARE"),
        apart=RARE,
        in_compare=True,
    )
    nan_as_zero: bool = option(
        "read NaN cells of the prior as zero", flag, apart=RARE, in_compare=True
    )


@option_group(PAPER)
class PaperSettings:
    """The method of Nie, Zhang and Recker (2005), which takes one step at fixed link costs."""

    method: str | None = option(
        "iterated, unless an option asks for the other", one_of("iterated", "decoupled")
    )
    gamma: float | None = option(
        "the paper's weights, T = I and S = I/G; else they are chosen from the data",
        positive,
        metavar="G",
    )
    costs: str | None = option(
        "decoupled: where link costs come from; observed with --travel-times, and else counts",
        kinds.cost_source,
    )
    tolerance: float | None = option(
        "decoupled: take just the paths within this share of the shortest", number(0, shown="T")
    )
    max_paths: int = option("decoupled: most paths for one pair", kinds.whole, default=1000)
    solver: str = option(
        "the paper's two imply decoupled", one_of("auto", "acpfe", "sacpfe"), default="auto"
    )


@option_group("Computing")
class EstimatorSettings(PaperSettings, ControlSettings, WeightSettings):
    """All that the estimators read: the weights, the limits, the method and its rounds."""

    max_rounds: int = option("iterated: most rounds", kinds.whole, default=20)


@option_group("Computing", in_compare=True)
class ComputingSettings:
    """How exactly AequilibraE assigns the matrices at the end, and what a run may use."""

    check: str = option(
        "which matrices AequilibraE assigns; other flows are from our own equilibrium",
        one_of("both", "after", "none"),
        default="both",
    )
    gap: float | None = option(
        "relative gap of the closing assignments; 1e-4 if not given",
        number(0, 1, above=True, shown="G"),
    )
    max_iterations: int | None = option(
        "most iterations of those assignments; 1000 if not given", kinds.whole
    )
    threads: int | None = option(
        "most processor cores to use; else OMP_NUM_THREADS, or all", kinds.whole
    )
    max_memory: float | None = option(
        "refuse a run that needs more; what is free if not given",
        positive,
        metavar="GB",
        apart=RARE,
    )

    @property
    def closing_gap(self) -> float:
        """The relative gap at which AequilibraE's assignments stop."""
        return self.gap or 1e-4

    @property
    def closing_iterations(self) -> int:
        """The most iterations that AequilibraE's assignments may take."""
        return self.max_iterations or 1000


@option_group(OUTPUT, in_compare=True)
class OutputSettings:
    """The files that a run writes beside its matrix, and what its tables show."""

    report: str | None = option(
        "write the HTML report", kinds.path, metavar="FILE.html", apart=USUAL
    )
    workbook: str | None = option(
        "write every table, with the settings and units", kinds.path, metavar="FILE.xlsx"
    )
    layers: str | None = option(
        "write map layers: links, suspect counts, trip ends and desire lines",
        kinds.path,
        metavar="FILE.gpkg",
    )
    reading: str | None = option(
        "write what became of every row of the observations",
        kinds.path,
        metavar="FILE.csv",
        in_compare=False,
    )
    junctions: tuple[int, ...] | str = option(
        "save the volume of every turn at these nodes", kinds.node_ids
    )
    group_by: str | None = option(
        "link field for the table of fit by road type; link_type if not given", kinds.link_field
    )
    period_hours: float | None = option(
        "hours that the matrix and counts cover, for GEH and the criteria", hours
    )
    uncertainty: bool = option(
        "save standard errors and where to count next; implied by a report", flag, in_compare=False
    )
    path_flows: str | None = option(
        "export path flows, CSV or Parquet", kinds.path, apart=RARE, in_compare=False
    )
    max_rmse: float | None = option(
        "exit with status 3 above this %RMSE, on held-out counts if there are any",
        kinds.percent,
        in_compare=False,
    )


# A dataclass takes the fields of its last base first, so the options keep the order of this file.
@dataclass(frozen=True)
class Settings(
    OutputSettings,
    ComputingSettings,
    EstimatorSettings,
    ReadingSettings,
    AssignmentSettings,
    JobSettings,
):
    """All the options of one run. A function that reads just one part names that part instead."""

    @property
    def by_period(self) -> list["Settings"]:
        """The settings of each period as a run by itself, or just these if there is none."""
        stated = [
            {key: value for key, value in vars(period).items() if value and key != "name"}
            for period in self.periods
        ]
        return [replace(self, periods=(), **values) for values in stated] or [self]


OPTIONS = kinds.options_of(Settings)
