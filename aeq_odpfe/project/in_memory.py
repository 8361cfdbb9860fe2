"""Lets matrices that a Python script has in memory stand wherever a matrix is named.

`hold` keeps a copy of one under a name until the run ends. It is then read and checked as a file of
that name would be, with all that holds for cores, classes and periods.
"""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from ..core.arrays import Array
from ..core.errors import Findings, InputError, first_few, refusal
from ..core.option_types import IN_MEMORY, name_in_period, own_options
from ..core.runtime import current
from .matrix import NEW_LOOKUP, Matrix, StoredMatrix, matrix_of

# An AequilibraeMatrix, an array, a square data frame, or a mapping of those by core or by period.
MatrixInMemory: TypeAlias = Any

ONLY_CORE = "trips"  # of an array that comes without a name


def is_named(matrix: Any) -> bool:
    """Return whether a matrix is given by its name or its file, perhaps with options for reading
    that."""
    file = matrix.get("file") if isinstance(matrix, dict) else matrix
    return isinstance(file, str | PathLike)


def name_for(role: str) -> str:
    """Return the name under which the matrix that has this role in a call is held."""
    return f"{role} {IN_MEMORY}"


def is_held(name: str) -> bool:
    """Return whether this run holds a matrix under a name."""
    return (hold, str(name)) in current().known


def held_matrix(name: str, centroids: Array | None) -> Matrix | None:
    """Return the matrix that this run holds under a name, if any, with its rows matched to the
    `centroids`. Without those, it may have any zones."""
    whole, _, period = name.partition(f"{IN_MEMORY}_")
    if is_held(name):
        if own_options(name):
            fault = "is no list of trips, so --matrix-where cannot apply. Leave that out."
            raise refusal("idle_option", f"Matrix '{name}' {fault}", ids=own_options(name))
        stored: StoredMatrix = current().known[hold, str(name)]
        zones = stored.lookups[NEW_LOOKUP] if centroids is None else centroids
        return matrix_of(name, None, stored, zones, None, Findings())
    if is_held(whole + IN_MEMORY):
        raise _lacking_periods(whole + IN_MEMORY, [period])
    return None


def hold(
    name: str, given: MatrixInMemory, periods: Sequence[str], orders: list[Array], cores: list[str]
) -> None:
    """Keep a copy of a matrix under a `name`, or one for each of the `periods` if it is a dict of
    those. An array has no zone ids, so it takes the first of the `orders` that is of its size. It
    is named as the estimate's core, if the `cores` are just one."""
    core = cores[0] if len(cores) == 1 else ONLY_CORE
    if not (isinstance(given, dict) and given.keys() & set(periods)):
        given = _cores_of(name, given, core, orders)
        if not periods or given.keys() != set(periods):
            current().known[hold, name] = _as_stored(name, given)
            return
    if missing := [period for period in periods if period not in given]:
        raise _lacking_periods(name, missing)
    for period in periods:
        own = name_in_period(name, period)
        current().known[hold, own] = _as_stored(own, _cores_of(own, given[period], period, orders))


def _lacking_periods(name: str, periods: list[str]) -> InputError:
    return refusal(
        "unknown_period",
        f"Matrix '{name}' has nothing for {first_few(periods)}. Give a dict with a matrix for each "
        "period.",
        ids=periods,
    )


def zone_orders(given: MatrixInMemory) -> list[Array]:
    """Return the zone ids of each part of a matrix that has any."""
    if isinstance(given, dict):
        return [zones for part in given.values() for zones in zone_orders(part)]
    return [np.asarray(given.index)] if _has_ids(given) else []


def _has_ids(given: MatrixInMemory) -> bool:
    """Return whether a matrix names its zones. The row and column numbers that pandas gives a frame
    by itself are no ids."""
    if isinstance(given, pd.DataFrame):
        return not all(isinstance(ids, pd.RangeIndex) and ids.start == 0 for ids in given.axes)
    return isinstance(getattr(given, "index", None), np.ndarray | pd.Index)


def _as_stored(name: str, cores: dict[str, pd.DataFrame]) -> StoredMatrix:
    """Return a copy of one period's cores, all in the order of the first."""
    if not cores:
        raise _unusable(name, "has no cores")
    zones = next(iter(cores.values())).index
    if not all(trips.index.sort_values().equals(zones.sort_values()) for trips in cores.values()):
        raise _unusable(name, "has cores with different zones")
    arrays = {key: np.array(trips.loc[zones, zones], float) for key, trips in cores.items()}
    return StoredMatrix(len(zones), arrays, lookups={NEW_LOOKUP: zones.to_numpy()})


def _cores_of(
    name: str, given: MatrixInMemory, core: str, orders: list[Array]
) -> dict[str, pd.DataFrame]:
    """Return each core of a matrix as a frame of zones by zones. `core` is the name for an array
    that has none."""
    if hasattr(given, "matrix_view"):  # AequilibraE 1.7 assigns the cores of its view
        zones = np.asarray(given.index)
        if given.matrix_view is None:
            given = {key: given.get_matrix(key) for key in given.names}
        else:
            view = np.reshape(given.matrix_view, (len(zones), len(zones), -1))
            given = dict(zip(given.view_names, np.moveaxis(view, 2, 0), strict=True))
        orders = [zones]
    if not isinstance(given, Mapping):
        return {core: _as_frame(name, given, orders)}
    orders = orders if isinstance(given, dict) else zone_orders(given) + orders
    cores = {}
    for key, part in given.items():
        if len(own := _cores_of(name, part, core, orders)) != 1:
            raise _unusable(name, f"has {len(own)} cores under '{key}', which is no period")
        (cores[str(key)],) = own.values()
    return cores


def _as_frame(name: str, given: MatrixInMemory, orders: list[Array]) -> pd.DataFrame:
    """Return one core as a frame with the same zone ids on its rows and its columns."""
    try:
        cells = given.toarray() if issparse(given) else given
        trips: Array = np.ma.asarray(cells, float).filled(np.nan)
    except (TypeError, ValueError):
        raise _unusable(name, f"is a {type(given).__name__} that holds no numbers") from None
    if trips.ndim != 2 or trips.shape[0] != trips.shape[1] or not trips.size:
        raise _unusable(name, f"has the shape {trips.shape}")
    if isinstance(given, pd.DataFrame) and _has_ids(given):
        rows, columns = (pd.to_numeric(ids, errors="coerce") for ids in given.axes)
    else:
        fitting = [zones for zones in orders if len(zones) == len(trips)]
        if not fitting:
            sizes = first_few(sorted(set(map(len, orders))))
            raise _unusable(name, f"has {len(trips):,} rows without ids, and the zones are {sizes}")
        rows = columns = pd.Index(fitting[0])
    if (
        rows.has_duplicates
        or set(rows) != set(columns)
        or not ((rows % 1 == 0) & (rows >= 0)).all()
    ):
        raise _unusable(name, "does not have each zone id once among its rows and its columns")
    return pd.DataFrame(trips, rows.astype(np.int64), columns.astype(np.int64), copy=False)


def _unusable(name: str, fault: str) -> InputError:
    return refusal(
        "bad_value",
        f"Matrix '{name}' {fault}. Give an AequilibraeMatrix, a square array, a data frame of "
        "zones by zones, or a dict of those by core or by period.",
    )
