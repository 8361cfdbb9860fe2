"""The types of the public functions' keywords, for editors and type checkers.

`python docs/options.py` writes this file from the declarations in `core/options.py`.
"""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, Literal, TypeAlias, TypedDict

from pandas import DataFrame

FilePath: TypeAlias = str | PathLike[str]
WithOptions: TypeAlias = Mapping[str, Any]  # a `file`, and its own options for reading
TableSource: TypeAlias = FilePath | DataFrame | WithOptions
MatrixSource: TypeAlias = str | WithOptions
Tables: TypeAlias = TableSource | Sequence[TableSource]
Names: TypeAlias = str | Sequence[str]  # a list, or one text with commas between


class ClassOptions(TypedDict, total=False):
    """The keywords of one class."""

    name: str | None
    matrix: MatrixSource | None
    core: Names | None
    mode: str | None
    pce: float | None
    cost_field: str | None
    vot: float | None
    fixed_cost: str | None
    fixed_cost_multiplier: float | None
    through_centroids: bool | None


class PeriodOptions(TypedDict, total=False):
    """The keywords of one period."""

    name: str | None
    matrix: MatrixSource | None
    core: Names | None
    capacity_field: str | None
    time_field: str | None
    fixed_cost: str | None
    preload: str | None
    classes: Sequence[ClassOptions] | None
    period_hours: float | None


class AssignmentOptions(TypedDict, total=False):
    """The keywords that a `TrafficAssignment` would settle."""

    scenario: str | None
    matrix_where: Mapping[str, object] | Names | None
    core: Names | None
    lookup: str | None
    mode: str | None
    time_field: str | None
    capacity_field: str | None
    vdf: str | None
    alpha: float | str | None
    beta: float | str | None
    tau: float | str | None
    length: float | str | None
    cost_field: str | None
    fixed_cost: str | None
    fixed_cost_multiplier: float | None
    vot: float | None
    pce: float | None
    preload: str | None
    through_centroids: bool | None
    classes: Sequence[ClassOptions] | None
    periods: Sequence[PeriodOptions] | None


class JudgingOptions(TypedDict, total=False):
    """The keywords that hold a matrix against the observations."""

    link_totals: TableSource | None
    turns: TableSource | None
    plate_matches: TableSource | None
    trip_ends: TableSource | None
    sector_totals: TableSource | None
    trip_lengths: TableSource | None
    travel_times: TableSource | None
    sectors: TableSource | None
    expand: Names | None
    distance_field: str | None
    units: Literal["vehicles", "pce"] | None
    columns: Mapping[str, str] | Names | None
    values: Mapping[str, object] | Names | None
    where: Mapping[str, object] | Names | None
    dates: Literal["day-first", "month-first"] | None
    repeats: Literal["sum", "mean", "daily-mean"] | None
    count_factor: float | None
    zero_is_missing: bool | None
    zero_is_count: bool | None
    rescale_prior: bool | None
    crs: str | None
    station_field: str | None
    search_radius: float | None
    decimal: Literal["point", "comma"] | None
    encoding: str | None
    hold_out: float | Literal["marked", "none"] | None
    background: Names | None
    max_unreachable: float | None
    nan_as_zero: bool | None
    check: Literal["both", "after", "none"] | None
    gap: float | None
    max_iterations: int | None
    threads: int | None
    max_memory: float | None
    junctions: Sequence[int] | int | str | None
    group_by: str | None
    period_hours: float | Mapping[str, float] | None


class EstimateOptions(JudgingOptions, total=False):
    """The keywords of `estimate`."""

    zone_data: TableSource | None
    update: str | None
    aim: Literal["counts", "trips", "balanced"] | None
    calibrate_times: str | None
    count_error: float | None
    prior_error: float | None
    prior_std: MatrixSource | None
    max_change: float | None
    target_rmse: float | None
    max_end_change: float | None
    max_total_change: float | None
    max_length_change: float | None
    max_time_change: float | None
    frozen: TableSource | None
    max_factor: float | None
    lower: MatrixSource | None
    upper: MatrixSource | None
    grow_zeros: float | None
    method: Literal["iterated", "decoupled"] | None
    gamma: float | None
    costs: str | None
    tolerance: float | None
    max_paths: int | None
    solver: Literal["auto", "acpfe", "sacpfe"] | None
    max_rounds: int | None
    uncertainty: bool | None


class CompareOptions(AssignmentOptions, JudgingOptions, total=False):
    """The keywords of `compare`."""


class JobOptions(AssignmentOptions, EstimateOptions, total=False):
    """The keywords of `run_jobs`."""

    project: FilePath | None
    matrix: MatrixSource | None
    counts: Tables | None
    name: str | None
    overwrite: bool | None
    report: FilePath | None
    workbook: FilePath | None
    layers: FilePath | None
    reading: FilePath | None
    path_flows: FilePath | None
    max_rmse: float | None


class ForecastOptions(TypedDict, total=False):
    """The keywords of `forecast`."""

    lookup: str | None
    overwrite: bool | None
    scenario: str | None
    by: Literal["ratio", "difference", "pivot"] | None
    cap: float | None
    growth: float | None
    zone_changes: TableSource | None
    decimal: Literal["point", "comma"] | None
    zone_data: TableSource | None
    matrix_where: Mapping[str, object] | Names | None
    network: FilePath | None
    scheme: Mapping[str, FilePath] | Sequence[str] | str | None
    growth_error: float | None
    max_unreachable: float | None
    junctions: Sequence[int] | int | str | None
    report: FilePath | None
    workbook: FilePath | None
    layers: FilePath | None
    threads: int | None
    max_memory: float | None
