"""The keys of a summary, which is also what --json prints. A figure that is undefined is None."""

from collections.abc import Mapping
from typing import Any, Literal, NotRequired, TypedDict

from ..core.errors import Finding


class FitSummary(TypedDict):
    """The fit of the prior and of the new matrix to one set of counts."""

    counts: int
    kinds: list[str]  # of those observations, which are link counts if there are any
    rmse_before: float
    rmse_after: float
    percent_rmse_before: float
    percent_rmse_after: float
    percent_rmse_low: NotRequired[float | None]  # its 90% interval, for the held-out counts
    percent_rmse_high: NotRequired[float | None]
    percent_geh_below_5_before: float | None
    percent_geh_below_5_after: float | None
    percent_meeting_tag_before: float | None
    percent_meeting_tag_after: float | None


class TripsSummary(TypedDict):
    """The totals of the prior and the new matrix, and how far the cells moved."""

    before: float
    after: float
    intrazonal: float
    unreachable: float
    moved: float | None  # Σ |after - before| / Σ before, off the diagonal
    cell_r2: float | None


class AssignmentSummary(TypedDict):
    """Who assigned a matrix, by which algorithm, and how near to equilibrium."""

    by: str  # "AequilibraE" or "aeq_odpfe"
    reused_from: str | None
    algorithm: str
    gap: float | None
    iterations: int
    seconds: float


class CrossValidation(TypedDict):
    """The error on the counts when each station is predicted from all the others."""

    counts: int
    rmse: float
    percent_rmse: float
    percent_rmse_low: float  # and its 90% interval
    percent_rmse_high: float


class TableReading(TypedDict):
    """The account of how one table of observations was read."""

    file: str
    rows: int  # below its header
    fates: dict[str, int]  # how many were used, merged, filtered, skipped and unplaced
    observations: int
    lines: list[str]  # its columns, the rows that were left out, and a few sites


class ControlTotals(TypedDict):
    """The limits on the change in totals that the estimate has reached."""

    at_limit: list[str]  # the keys of those options
    zones_at_limit: int
    zones: int


class RoutesSummary(TypedDict, total=False):
    """What the iterated method found of the errors in the assignment's routes."""

    is_judged: bool  # False with too few stations on roads; the routes are then taken to be right
    misfit_shares: dict[str, float | None]  # of the prior's: "trips", "routes" and "counting"
    expected_percent_rmse: Mapping[str, float | None]  # "fitted", "held_out", "cross_validated"
    corridors: list[dict[str, Any]]


class CalibrationSummary(TypedDict):
    """How far calibration changed the link times, and what the fit owes to that."""

    fields: list[str]
    trust: float  # from 0 to 1: how far the counts bear out the expected flows
    share_changed: float  # of the links' directions, by over 5%
    share_at_limit: float
    # For "fitted" and "held_out": with "neither", new "times", a new "matrix", and "both".
    percent_rmse: dict[str, dict[str, float]]
    moved_by_matrix_alone: float


class UpdateSummary(TypedDict):
    """What an update made of the years' counts, and what changed since the estimate before it."""

    parent: str
    stations: int  # counted this year
    recounted: int  # of the parent's stations
    older: int  # stations that stay
    growth: float  # the factor on their counts
    growth_std: float
    trips: float  # the parent's
    moved: float | None  # the share of those


class TravelTimeFit(TypedDict):
    """The fit of the modelled times to one set of observed travel times."""

    kind: str  # "link" or "journey"
    held_out: bool
    times: int
    percent_bias_before: float
    percent_bias_after: float
    percent_rmse_before: float
    percent_rmse_after: float
    percent_within_before: float
    percent_within_after: float
    meets_tag: bool | None  # of journeys


class Summary(TypedDict, total=False):
    """The headline figures of a comparison or an estimate."""

    # Of an estimate's method.
    paths: int
    converged: bool
    # Of the iterated method.
    rounds: int
    equilibrium_gap: float
    # Of the decoupled method.
    solver: str
    iterations: int
    kkt_residual: float
    active_paths: int
    capped_pairs: int
    coverage: float
    # Of a comparison too.
    fit: dict[str, FitSummary]  # for "fitted" and "held_out"
    period_hours: float | None
    trips: TripsSummary
    prior_factors: dict[str, float]  # by class, those of `rescale_prior`
    cells: int
    assignment: dict[str, AssignmentSummary]  # for "before" and "after"
    warnings: list[Finding]
    findings: list[dict[str, Any]]  # the same, with the code, rows and ids of each
    reading: list[TableReading]
    travel_times: list[TravelTimeFit]
    expansion: dict[str, float]  # by table, the factor of each sample
    periods: dict[str, "Summary"]  # with `periods:`, by name; the rest is then of the whole day
    # Of a comparison alone.
    candidates: dict[str, dict[str, float | None]]  # by matrix and measure
    # Of an estimate, and not of a comparison.
    method: str
    aim: str
    routes: RoutesSummary | None  # of the iterated method
    calibration: CalibrationSummary | None  # with `calibrate_times`
    update: UpdateSummary | None
    # Once `Result.parameters` is worked out, its rows but for those of zones and sectors.
    parameters: list[dict[str, Any]] | None
    land_use: list[str] | None  # with `zone_data`, the columns that were read
    expansion_std: dict[str, float]
    objective: float
    limits_met: bool | None
    control_totals: ControlTotals | None
    rmse_in_solver: float
    percent_rmse_without_suspects: float
    cross_validated: CrossValidation | None
    suspects: int
    weights: dict[str, float]
    count_error: float | None
    route_sensitivity: float
    unseen_share: float | None
    seconds: dict[str, float]


class JobSummary(Summary, total=False):
    """The summary of a job that was run and saved, or the error that stopped it."""

    name: str
    status: Literal["saved", "poor fit", "incomplete", "refused", "failed"]
    error: str
    folder: str
    report: str | None
