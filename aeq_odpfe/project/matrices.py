"""Reading a project's matrices, OMX or AEM, aligned by zone id."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..model import Model
from ..support.arrays import Array
from ..support.database import query
from ..support.errors import InputError, did_you_mean, first_few
from ..support.limits import MAX_ZONES, spare_bytes
from .folder import PROJECT_DB


@dataclass(frozen=True)
class Matrix:
    name: str
    file: Path | None
    mapping: str  # the name of its zone index
    zones: Array
    cores: dict[str, Array]

    def aligned(self, core: str, zones: Array) -> Array:
        """A copy of the core, in the order of `zones`."""
        if not np.array_equal(np.sort(self.zones), np.sort(zones)):
            raise InputError(self._mismatch(zones))
        if core not in self.cores:
            raise InputError(
                f"'{self.name}' has no core '{core}'. {did_you_mean(core, self.cores)}"
            )
        return reordered(self.cores[core], self.zones, zones)

    def _mismatch(self, zones: Array) -> str:
        ids, times = np.unique(self.zones, return_counts=True)
        sentences = [
            f"The zones of matrix '{self.name}' do not match.",
            f"Missing from it: {first_few(np.setdiff1d(zones, ids))}.",
            f"Only in it: {first_few(np.setdiff1d(ids, zones))}.",
        ]
        if times.max() > 1:
            sentences.append(f"In it twice: {first_few(ids[times > 1])}.")
        return " ".join([*sentences, "Give the matrix one row and column for each centroid."])


def reordered(values: Array, zones: Array, wanted: Array) -> Array:
    """A copy of a matrix whose rows are those of `zones`, with those of `wanted`."""
    order = np.argsort(zones)[np.argsort(np.argsort(wanted))]
    return np.asarray(values, float)[np.ix_(order, order)]


def in_prior_order(model: Model, matrix: Array) -> Array:
    return reordered(matrix, model.network.zones, model.source.zones)


def matrix_files(folder: Path) -> dict[str, Path]:
    records = query(folder / PROJECT_DB, "SELECT name, file_name FROM matrices")
    return {name: folder / "matrices" / file for name, file in records.itertuples(index=False)}


def read_matrix(folder: Path, name: str, zones: Array | None = None) -> Matrix:
    """Of several zone indices, the one that holds `zones` is used."""
    files = matrix_files(folder)
    matches = [name] if name in files else [own for own in files if own.lower() == name.lower()]
    if not matches:
        raise InputError(f"The project has no matrix '{name}'. {did_you_mean(name, files)}")
    file = files[matches[0]]
    if not file.is_file():
        raise InputError(f"The file of matrix '{name}' is missing. Restore {file}.")
    try:
        indices, cores = _load(file)
    except InputError:
        raise
    except (OSError, LookupError, ValueError) as error:
        raise InputError(f"{file} cannot be read: {error}. Export the matrix again.") from error

    fitting = [key for key, ids in indices.items() if zones is not None and set(ids) == set(zones)]
    mapping = (fitting or list(indices))[0]
    size = len(indices[mapping])
    for core, values in cores.items():
        if values.shape != (size, size):
            raise InputError(f"{file}: core '{core}' needs one row and column for each zone id.")
    return Matrix(name=matches[0], file=file, mapping=mapping, zones=indices[mapping], cores=cores)


def _load(file: Path) -> tuple[dict[str, Array], dict[str, Array]]:
    """The zone indices and the cores, each by name."""
    from aequilibrae.matrix import AequilibraeMatrix

    matrix = AequilibraeMatrix()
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
    return indices, {core: np.array(matrix.get_matrix(core), float) for core in matrix.names}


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
