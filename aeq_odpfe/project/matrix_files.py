"""What an OMX or AEM file holds."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..support.arrays import Array
from ..support.errors import InputError
from ..support.limits import MAX_ZONES, spare_bytes

MATRIX_SUFFIXES = ".omx", ".aem"


@dataclass(frozen=True)
class StoredMatrix:
    size: int
    cores: dict[str, Array]  # NaN where a value is missing
    lookups: dict[str, Array]  # as they are stored
    axis_of: dict[str, int] = field(default_factory=dict)  # of a lookup for rows or columns alone
    missing_value: dict[str, float] = field(default_factory=dict)  # by core, as the file has it


def is_matrix_file(file: Path) -> bool:
    import h5py

    return file.suffix.lower() in MATRIX_SUFFIXES or h5py.is_hdf5(file)


def read_matrix_file(file: Path) -> StoredMatrix:
    with _explaining(file):
        return _read_aem(file) if file.suffix.lower() == ".aem" else _read_omx(file)


def core_names(file: Path) -> list[str]:
    import h5py

    if file.suffix.lower() == ".aem":
        return list(read_matrix_file(file).cores)
    with _explaining(file), h5py.File(file, "r") as omx:
        return list(omx["data"])


@contextmanager
def _explaining(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{file} cannot be read: {error}. Export the matrix again.") from error


def _read_omx(file: Path) -> StoredMatrix:
    """Not through AequilibraE, which fails on a lookup that holds names or has gaps."""
    import h5py

    with h5py.File(file, "r") as omx:
        data = dict(omx.get("data", {}))
        if not data:
            raise LookupError("it has no cores")
        size = next(iter(data.values())).shape[0]
        _refuse_if_large(file, size, len(data))
        for core, values in data.items():
            if values.shape != (size, size):
                raise InputError(
                    f"{file}: core '{core}' needs one row and column for each zone id."
                )
        lookups = dict(omx.get("lookup", {}))
        missing = {core: _missing_value(values) for core, values in data.items()}
        return StoredMatrix(
            size=size,
            cores={core: with_missing_as_nan(data[core], missing[core]) for core in data},
            missing_value=missing,
            lookups={name: np.array(values) for name, values in lookups.items()},
            axis_of={
                name: int(np.ravel(values.attrs["DIM"])[0])
                for name, values in lookups.items()
                if "DIM" in values.attrs
            },
        )


def _missing_value(core: Any) -> float:
    """A core states it in the attribute NA. Zero is no trips, whatever that says."""
    with suppress(LookupError, TypeError, ValueError):  # there may be none, or it may be text
        return float(np.ravel(core.attrs["NA"])[0]) or np.nan
    return np.nan


def with_missing_as_nan(values: Array, missing: float) -> Array:
    """A copy. A core of 32 bits cannot hold the missing value exactly."""
    values = np.array(values, float)
    if not np.isnan(missing):
        values[np.isclose(values, missing, rtol=1e-7, atol=0)] = np.nan
    return values


def _read_aem(file: Path) -> StoredMatrix:
    from aequilibrae.matrix import AequilibraeMatrix

    matrix = AequilibraeMatrix()
    matrix.load(file)
    _refuse_if_large(file, matrix.zones, len(matrix.names))
    lookups = {}
    for name in matrix.index_names:
        matrix.set_index(name)
        lookups[name] = np.array(matrix.index, np.int64)
    # Copies, since an AEM is a writable view of the user's file.
    cores = {core: np.array(matrix.get_matrix(core), float) for core in matrix.names}
    return StoredMatrix(size=int(matrix.zones), cores=cores, lookups=lookups)


def _refuse_if_large(file: Path, zones: int, cores: int) -> None:
    if zones > MAX_ZONES:
        raise InputError(f"{file} has {zones:,} zones, and the limit is {MAX_ZONES:,}. Merge some.")
    spare_bytes(16 * int(zones) ** 2 * cores, None, f"the cores of {file.name}")
