"""Which of a matrix's lookups holds the zone ids. One rule serves every matrix that we read.

A lookup fits if it has each centroid once. Its other entries are spare zones or gaps. Lookups that
fit have to agree, unless the file says that one is for the rows and one for the columns.
"""

import re

import numpy as np

from ..core.arrays import Array
from ..core.errors import Findings, did_you_mean, first_few, refusal
from ..core.network import ZoneOrder
from .stored import StoredMatrix

ASCENDING = "ascending"
NEW_LOOKUP = "main_index"  # AequilibraE's own name for one
NO_ID = -1
ROWS, COLUMNS = range(2)


def zone_order(
    name: str, stored: StoredMatrix, centroids: Array, wanted: str | None, findings: Findings
) -> tuple[ZoneOrder, Array | None]:
    """Also the columns in the order of the rows, where they stand in another.

    `wanted` is the user's --lookup.
    """
    usable = {
        key: values for key, values in stored.lookups.items() if values.shape == (stored.size,)
    }
    ids = {
        key: listed for key, values in usable.items() if (listed := _as_ids(values)).max() > NO_ID
    }
    if wanted and wanted not in stored.lookups and wanted != ASCENDING:
        known = [*stored.lookups, ASCENDING]
        raise refusal(
            "unknown_lookup",
            f"Matrix '{name}' has no lookup '{wanted}'. {did_you_mean(wanted, known)}",
        )
    if wanted and wanted not in ids and wanted != ASCENDING:
        raise refusal(
            "unusable_lookup", f"{_unusable(name, stored, [wanted])} Name another with --lookup."
        )
    if not ids or (wanted == ASCENDING and wanted not in ids):
        by_position = _ids_by_position(name, stored, centroids, wanted, findings)
        for key, listed in ids.items():
            if _fits(listed, centroids) and not np.array_equal(listed, by_position):
                findings.warn(
                    "lookup_overruled",
                    f"The lookup '{key}' of matrix '{name}' holds the centroids in another order, "
                    "and --lookup ascending overrules it. Leave that out if the lookup is right.",
                )
        ids = {NEW_LOOKUP: by_position}

    fitting = [key for key, listed in ids.items() if _fits(listed, centroids)]
    if wanted in ids and wanted not in fitting:
        raise refusal("zones_differ", _mismatch(name, ids[wanted], centroids))
    if not fitting:
        closest = max(ids.values(), key=lambda listed: np.isin(centroids, listed).sum())
        raise refusal("zones_differ", _mismatch(name, closest, centroids))

    def chosen(axis: int) -> str:
        options = [key for key in fitting if stored.axis_of.get(key, axis) == axis] or fitting
        places = {_places(ids[key], centroids).tobytes() for key in options}
        if wanted not in options and len(places) > 1:
            raise refusal(
                "ambiguous_lookup",
                f"The lookups {first_few(options)} of matrix '{name}' hold the zones in different "
                "orders. Say which is right with --lookup.",
                ids=options,
            )
        return wanted if wanted and wanted in options else options[0]

    for_rows = chosen(ROWS)
    rows = _places(ids[for_rows], centroids)
    own_columns = _places(ids[chosen(COLUMNS)], centroids)
    others = {key: values for key, values in usable.items() if key != for_rows}
    columns = None
    if not np.array_equal(rows, own_columns):
        everything = np.arange(stored.size)
        columns = np.empty(stored.size, int)
        columns[rows] = own_columns
        columns[np.setdiff1d(everything, rows)] = np.setdiff1d(everything, own_columns)
        others |= {
            key: listed[columns] for key, listed in others.items() if stored.axis_of.get(key)
        }
    order = ZoneOrder(
        zones=ids[for_rows], lookup=for_rows, other_lookups=others, row_of_centroid=rows
    )
    return order, columns


def centroids_in(stored: StoredMatrix, centroids: Array) -> Array:
    """Those that its fullest lookup has; or all, if none has any."""
    lookups = [_as_ids(values) for values in stored.lookups.values() if values.ndim == 1]
    held = [centroids[np.isin(centroids, ids)] for ids in lookups]
    return max(filter(len, held), key=len, default=centroids)


def _as_ids(values: Array) -> Array:
    """NO_ID for a name, or for what fills a gap."""

    def as_id(value: object) -> int:
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        whole = re.fullmatch(r"(\d{1,15})(\.0*)?", text.strip())
        return int(whole[1]) if whole else NO_ID

    return np.array([as_id(value) for value in values.tolist()], np.int64)


def _ids_by_position(
    name: str, stored: StoredMatrix, centroids: Array, wanted: str | None, findings: Findings
) -> Array:
    if wanted == ASCENDING:
        if stored.size != len(centroids):
            raise refusal(
                "unusable_lookup",
                f"Matrix '{name}' has {stored.size:,} rows, and the network {len(centroids):,} "
                "centroids, so --lookup ascending cannot pair them. Add a lookup of zone ids.",
            )
        return np.sort(centroids)
    for key, values in stored.lookups.items():
        if values.shape != (stored.size,):  # it may well hold the ids, and in any order
            raise refusal(
                "unusable_lookup",
                f"The lookup '{key}' of matrix '{name}' has the shape {values.shape}. Store it as "
                f"a plain list of {stored.size:,} ids.",
            )
    fault = _unusable(name, stored, list(stored.lookups))
    if not 1 <= centroids.min() <= centroids.max() <= stored.size:
        raise refusal(
            "unusable_lookup",
            f"{fault} Add one with an id for each row; or give --lookup ascending if its rows are "
            "the centroids in ascending order.",
        )
    if stored.lookups:
        findings.ask(
            "unusable_lookup",
            f"{fault} Its labels may stand in any order. Store the zones' ids in it, or give "
            "--lookup ascending if its rows are the centroids in ascending order.",
        )
    else:
        findings.warn(
            "no_lookup", f"{fault} Its rows are taken to be the zones 1 to {stored.size:,}."
        )
    return np.arange(1, stored.size + 1)


def _unusable(name: str, stored: StoredMatrix, lookups: list[str]) -> str:
    faults = []
    for key in lookups:
        shape = stored.lookups[key].shape
        fault = "holds no ids" if shape == (stored.size,) else f"has the shape {shape}"
        faults.append(f"'{key}' {fault}")
    return f"Matrix '{name}' has no lookup of zone ids{': ' if faults else ''}{', '.join(faults)}."


def _fits(ids: Array, centroids: Array) -> bool:
    return bool(np.array_equal(np.sort(ids[np.isin(ids, centroids)]), np.sort(centroids)))


def _places(ids: Array, centroids: Array) -> Array:
    order = np.argsort(ids, kind="stable")
    return order[np.searchsorted(ids[order], centroids)]


def _mismatch(name: str, ids: Array, centroids: Array) -> str:
    distinct, times = np.unique(ids[ids != NO_ID], return_counts=True)
    sentences = [
        f"The zones of matrix '{name}' do not match.",
        f"Missing from it: {first_few(np.setdiff1d(centroids, distinct))}.",
        f"Only in it: {first_few(np.setdiff1d(distinct, centroids))}.",
    ]
    if times.max() > 1:
        sentences.append(f"In it twice: {first_few(distinct[times > 1])}.")
    return " ".join([*sentences, "Give the matrix one row and column for each centroid."])
