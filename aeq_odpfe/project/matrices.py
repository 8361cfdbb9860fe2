"""Reading a project's matrices, OMX or AEM, aligned by zone id."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError, nearest, some
from ..limits import MAX_ZONES, spare_bytes
from ..model import Array
from .folder import PROJECT_DB, query


@dataclass(frozen=True)
class Matrix:
    name: str
    file: Path | None
    mapping: str
    zones: Array
    cores: dict[str, Array]

    def core(self, name: str) -> Array:
        if name not in self.cores:
            raise InputError(f"'{self.name}' has no core '{name}'. {nearest(name, self.cores)}")
        return self.cores[name]

    def aligned(self, core: str, zones: Array) -> Array:
        """A copy of the core, in the order of `zones`."""
        if not np.array_equal(np.sort(self.zones), np.sort(zones)):
            ids, times = np.unique(self.zones, return_counts=True)
            raise InputError(
                f"The zones of matrix '{self.name}' do not match. Missing from it: "
                f"{some(np.setdiff1d(zones, ids))}. Only in it: {some(np.setdiff1d(ids, zones))}. "
                + f"In it twice: {some(ids[times > 1])}. " * bool(times.max() > 1)
                + "Give the matrix one row and column for each centroid."
            )
        return reordered(self.core(core), self.zones, zones)


def reordered(values: Array, zones: Array, wanted: Array) -> Array:
    order = np.argsort(zones)[np.argsort(np.argsort(wanted))]
    return np.asarray(values, float)[np.ix_(order, order)]


def matrix_files(folder: Path) -> dict[str, Path]:
    records = query(folder / PROJECT_DB, "SELECT name, file_name FROM matrices")
    return {name: folder / "matrices" / file for name, file in records.itertuples(index=False)}


def read_matrix(folder: Path, name: str, zones: Array | None = None) -> Matrix:
    """Of several zone indices, the one that holds `zones` is used."""
    from aequilibrae.matrix import AequilibraeMatrix

    files = matrix_files(folder)
    match = name if name in files else next((n for n in files if n.lower() == name.lower()), None)
    if match is None:
        raise InputError(f"The project has no matrix '{name}'. {nearest(name, files)}")
    file = files[match]
    if not file.is_file():
        raise InputError(f"The file of matrix '{name}' is missing. Restore {file}.")
    matrix = AequilibraeMatrix()
    try:
        matrix.load(file)
        if matrix.zones > MAX_ZONES:
            raise InputError(
                f"{file} has {matrix.zones:,} zones, and the limit is {MAX_ZONES:,}. Merge some."
            )
        spare_bytes(16 * matrix.zones**2 * len(matrix.names), None, f"the cores of {file.name}")
        indices = {}
        for mapping in matrix.index_names:
            matrix.set_index(mapping)
            indices[mapping] = np.array(matrix.index, np.int64)
        # Copies, since an AEM is a writable view of the user's file.
        cores = {core: np.array(matrix.get_matrix(core), float) for core in matrix.names}
    except InputError:
        raise
    except (OSError, LookupError, ValueError) as error:
        raise InputError(f"{file} cannot be read: {error}. Export the matrix again.") from error
    fitting = [k for k, ids in indices.items() if zones is not None and {*ids} == {*zones}]
    mapping = (fitting or list(indices))[0]
    for core, values in cores.items():
        if values.shape != (len(indices[mapping]),) * 2:
            raise InputError(f"{file}: core '{core}' needs one row and column for each zone id.")
    return Matrix(match, file, mapping, indices[mapping], cores)


def cells_named(wrong: Array, zones: Array) -> str:
    """`wrong` is one matrix, or one for each class."""
    found = np.argwhere(wrong.reshape(-1, len(zones), len(zones)).any(axis=0))
    more = f" and {len(found) - 5:,} more" * (len(found) > 5)
    return some(f"{zones[o]} to {zones[d]}" for o, d in found[:5]) + more


def as_demand(values: Array, zones: Array, name: str, nan_as_zero: bool | None) -> Array:
    """`nan_as_zero` is None where there is no such option."""
    if nan_as_zero:
        values = np.where(np.isnan(values), 0.0, values)
    faults = [
        (
            np.isnan(values),
            "NaN",
            "Fill them"
            + ", or read them as zero with --nan-as-zero" * (nan_as_zero is False)
            + ".",
        ),
        (values < 0, "negative", "Set them to zero or more."),
        (np.isposinf(values), "infinite", "Give them a number of trips."),
    ]
    problems = [
        f"Matrix {name} has {kind} cells: {cells_named(wrong, zones)}. {remedy}"
        for wrong, kind, remedy in faults
        if wrong.any()
    ]
    if problems:
        raise InputError(*problems)
    return values
