"""Reading matrices, wherever they lie, and aligning them by zone id."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..model.zones import ZoneOrder
from ..settings.options import Settings
from ..support.arrays import Array
from ..support.database import query
from ..support.errors import Findings, InputError, did_you_mean, first_few
from .folder import PROJECT_DB
from .lookups import zone_order
from .matrix_files import MATRIX_SUFFIXES, StoredMatrix, is_matrix_file, read_matrix_file
from .trip_list import read_trip_list


@dataclass(frozen=True)
class Matrix:
    name: str
    file: Path | None
    order: ZoneOrder
    cores: dict[str, Array]  # in that order

    def aligned(self, core: str) -> Array:
        """A copy of the core, in the order of the centroids. Its spare zones must be empty."""
        if core not in self.cores:
            raise InputError(
                f"'{self.name}' has no core '{core}'. {did_you_mean(core, self.cores)}"
            )
        values = self.cores[core]
        rows = self.order.row_of_centroid
        spare = np.setdiff1d(np.arange(len(values)), rows)
        has_trips = (values[spare] > 0).any(axis=1) | (values[:, spare] > 0).any(axis=0)
        if has_trips.any():
            raise InputError(
                f"The zones of matrix '{self.name}' do not match. Only in it: "
                f"{first_few(self.order.zones[spare[has_trips]])}. They have trips, but are no "
                "centroids. Add them to the network, or empty their rows and columns."
            )
        return np.asarray(values, float)[np.ix_(rows, rows)]


def matrix_files(folder: Path) -> dict[str, Path]:
    records = query(folder / PROJECT_DB, "SELECT name, file_name FROM matrices")
    return {name: folder / "matrices" / file for name, file in records.itertuples(index=False)}


def unregistered_files(folder: Path) -> list[Path]:
    recorded = set(matrix_files(folder).values())
    return [file for file in _files_in_folder(folder) if file not in recorded]


def _files_in_folder(folder: Path) -> list[Path]:
    """OMX before AEM."""
    files = sorted((folder / "matrices").glob("*"))
    return [file for suffix in MATRIX_SUFFIXES for file in files if file.suffix.lower() == suffix]


def read_matrix(
    folder: Path, name: str, centroids: Array, settings: Settings, findings: Findings
) -> Matrix:
    """`name` is that of a matrix of the project; or else of a file in its folder of matrices; or
    else the path of a matrix or of a list of trips."""
    name, file = _find(folder, name)
    if is_matrix_file(file):
        stored = read_matrix_file(file)
    else:
        stored = read_trip_list(name, centroids, settings, findings)
    return matrix_of(name, file, stored, centroids, settings.lookup, findings)


def matrix_of(
    name: str,
    file: Path | None,
    stored: StoredMatrix,
    centroids: Array,
    lookup: str | None,
    findings: Findings,
) -> Matrix:
    order, columns = zone_order(name, stored, centroids, lookup, findings)
    cores = stored.cores
    if columns is not None:
        cores = {core: values[:, columns] for core, values in cores.items()}
    return Matrix(name=name, file=file, order=order, cores=cores)


def read_other_matrix(folder: Path, name: str, centroids: Array, settings: Settings) -> Matrix:
    """One that goes with the prior. It need not have the lookup that is named for that."""
    try:
        return read_matrix(folder, name, centroids, replace(settings, lookup=None), Findings())
    except InputError:
        if not settings.lookup:
            raise
    return read_matrix(folder, name, centroids, settings, Findings())


def _find(folder: Path, name: str) -> tuple[str, Path]:
    """The name by which the matrix is found again, and its file."""
    files = matrix_files(folder)
    matches = [name] if name in files else [own for own in files if own.lower() == name.lower()]
    if matches:
        if not files[matches[0]].is_file():
            raise InputError(
                f"The file of matrix '{name}' is missing. Restore {files[matches[0]]}."
            )
        return matches[0], files[matches[0]]
    for path in name, name.rpartition("#")[0]:
        if os.path.isfile(path):  # noqa: PTH113  (which never raises)
            return str(Path(name).absolute()), Path(path).absolute()
    for file in _files_in_folder(folder):
        if name.lower() in (file.name.lower(), file.stem.lower()):
            return name, file
    known = dict.fromkeys([*files, *(file.stem for file in unregistered_files(folder))])
    nor_file = ", nor is there such a file" if Path(name).suffix else ""
    raise InputError(f"The project has no matrix '{name}'{nor_file}. {did_you_mean(name, known)}")


def cells_named(is_named: Array, zones: Array) -> str:
    """For a message. `is_named` is one matrix, or one for each class."""
    pairs = np.argwhere(is_named.reshape(-1, len(zones), len(zones)).any(axis=0))
    named = ", ".join(
        f"{zones[origin]} to {zones[destination]}" for origin, destination in pairs[:5]
    )
    return f"{named} and {len(pairs) - 5:,} more" if len(pairs) > 5 else named


def as_demand(values: Array, zones: Array, name: str, nan_as_zero: bool | None) -> Array:
    """Refuses cells that are no number of trips. `nan_as_zero` is None without such an option."""
    if nan_as_zero:
        values = np.where(np.isnan(values), 0.0, values)
    problems = []

    def refuse(is_wrong: Array, kind: str, remedy: str) -> None:
        if is_wrong.any():
            cells = cells_named(is_wrong, zones)
            problems.append(f"Matrix {name} has {kind} cells: {cells}. {remedy}")

    option = "" if nan_as_zero is None else ", or read them as zero with --nan-as-zero"
    refuse(np.isnan(values), "NaN", f"Fill them{option}.")
    refuse(values < 0, "negative", "Set them to zero or more.")
    refuse(np.isposinf(values), "infinite", "Give them a number of trips.")
    if problems:
        raise InputError(*problems)
    return values
