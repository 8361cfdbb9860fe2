"""Reads matrix files in the formats OMX and AEM, and writes OMX."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..core.arrays import Array
from ..core.errors import InputError, refusal
from ..core.network import ZoneOrder
from .matrix import StoredMatrix, refuse_large_matrix

# The attribute that tells our files. AequilibraE 2 wants the earlier one for itself.
MARK = "aeq_odpfe_written_by"
WRITER = "aeq_odpfe"
EARLIER_MARK = "procedure"
OWN_NAME = "aeq_odpfe_name"  # a matrix that is made from ours can inherit all its attributes

MATRIX_SUFFIXES = ".omx", ".aem"
AEM_HEADER = np.dtype(
    [
        ("version", "u1"),
        ("is_compressed", "u1"),
        ("cells", "<u8"),
        ("zones", "<u4"),
        ("cores", "u1"),
        ("lookups", "u1"),
        ("is_float", "u1"),
        ("bytes", "u1"),
        ("name", "S20"),
        ("description", "S144"),
    ]
)
AEM_CORE_NAME, AEM_LOOKUP_NAME = "S50", "S20"


def read_matrix_file(file: Path, max_memory: float | None = None) -> StoredMatrix:
    """Return all cores and lookups of an OMX or AEM file, unless they would exceed `max_memory`."""
    read = read_aem if file.suffix.lower() == ".aem" else _read_omx
    with _explaining(file):
        return read(file, max_memory)


def core_names(file: Path) -> list[str]:
    """Return the names of a matrix file's cores. The cells of an OMX file are not read."""
    import h5py

    if file.suffix.lower() == ".aem":
        return list(read_matrix_file(file).cores)
    with _explaining(file), h5py.File(file, "r") as omx:
        if not (names := [*omx.get("data", ()), *omx.get("sparse", ())]):
            raise LookupError("it has no cores")
    return names


def is_matrix_file(file: Path) -> bool:
    """Return whether a file is an OMX or AEM matrix, as opposed to a table of trips."""
    import h5py

    return file.suffix.lower() in MATRIX_SUFFIXES or h5py.is_hdf5(file)


@contextmanager
def _explaining(file: Path) -> Iterator[None]:
    """Turn whatever error a broken matrix file raises into a refusal that names the file."""
    try:
        yield
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError) as error:
        raise refusal(
            "unreadable_matrix", f"{file} cannot be read: {error}. Export the matrix again."
        ) from error


def _read_omx(file: Path, max_memory: float | None) -> StoredMatrix:
    """Read an OMX file with h5py, since AequilibraE fails on a lookup that has names or gaps."""
    import h5py

    with h5py.File(file, "r") as omx:
        data = dict(omx.get("data", {}))
        if groups := [name for name, values in data.items() if isinstance(values, h5py.Group)]:
            raise refusal(
                "unreadable_matrix",
                f"{file}: '{groups[0]}' is a group and no core, as comes of a / in a core's name. "
                "Write the file again without that sign.",
            )
        sparse = dict(omx.get("sparse", {}))
        sizes = [values.shape[0] for values in data.values()]
        sizes += [len(group["row_index"]) - 1 for group in sparse.values()]
        if not sizes:
            raise LookupError("it has no cores")
        size = sizes[0]
        refuse_large_matrix(file, size, len(sizes), max_memory)
        missing = {core: _missing_value(values) for core, values in (data | sparse).items()}
        data |= {core: _as_dense(group) for core, group in sparse.items()}
        for core, values in data.items():
            if values.shape != (size, size):
                raise refusal(
                    "unreadable_matrix",
                    f"{file}: core '{core}' needs one row and column for each zone id.",
                )
        lookups = dict(omx.get("lookup", {}))
        return StoredMatrix(
            size=size,
            cores={core: with_missing_as_nan(data[core], missing[core]) for core in data},
            missing_value=missing,
            lookups={name: np.array(values) for name, values in lookups.items()},
            axis_of={
                name: int(np.ravel(values.attrs[key])[0])
                for name, values in lookups.items()
                for key in values.attrs
                if key.lower() == "dim"
            },
        )


def _as_dense(group: Any) -> Array:
    """Return the square array of a sparse core, which AequilibraE 2 writes as an HDF5 group."""
    if group.attrs.get("FORMAT") != "csr":
        raise ValueError(f"the sparse core {group.name} is not in the format csr")
    size = len(group["row_index"]) - 1
    parts = tuple(group[part][...] for part in ("data", "col_index", "row_index"))
    core = csr_array(parts, shape=(size, size), dtype=float)
    core.check_format(full_check=True)
    return core.toarray()


def _missing_value(core: Any) -> float:
    """Return the value that marks a core's missing cells, from its attribute NA, or else NaN. Zero
    always means no trips, whatever the attribute says."""
    with suppress(LookupError, TypeError, ValueError):  # there may be none, or it may be text
        return float(np.ravel(core.attrs["NA"])[0]) or np.nan
    return np.nan


def with_missing_as_nan(values: Array, missing: float) -> Array:
    """Return a copy of a core with NaN in the cells that hold the `missing` value. The match is
    approximate, because a core of 32 bits cannot hold that value exactly."""
    values = np.array(values, float)
    if not np.isnan(missing):
        values[np.isclose(values, missing, rtol=1e-7, atol=0)] = np.nan
    return values


def read_aem(file: Path, max_memory: float | None) -> StoredMatrix:
    """Read a file in AEM, the matrix format that AequilibraE had up to version 1.7."""
    with file.open("rb") as stream:

        def read(kind: np.dtype | str, *shape: int) -> np.ndarray:
            return np.fromfile(stream, kind, int(np.prod(shape))).reshape(shape)

        (header,) = read(AEM_HEADER, 1)
        if header["version"] != 1 or header["is_compressed"]:
            raise ValueError("it is not in the layout of an AEM file")
        zones = int(header["zones"])
        refuse_large_matrix(file, zones, int(header["cores"]), max_memory)
        cores = np.char.decode(read(AEM_CORE_NAME, header["cores"])).tolist()
        lookups = np.char.decode(read(AEM_LOOKUP_NAME, header["lookups"])).tolist()
        ids = read("<u8", zones, len(lookups)).astype(np.int64)
        kind = f"<{'f' if header['is_float'] else 'i'}{header['bytes']}"
        values = read(kind, zones, zones, len(cores))
    return StoredMatrix(
        size=zones,
        cores={name: values[:, :, place].astype(float) for place, name in enumerate(cores)},
        lookups=dict(zip(lookups, ids.T, strict=True)),
    )


def as_omx(cores: dict[str, Array], order: ZoneOrder, attributes: dict[str, str]) -> bytes:
    """Return the bytes of an OMX file with these cores, zones and root attributes. The file is
    built in memory, because HDF5 does not fail cleanly on a full disk."""
    import openmatrix

    buffer = io.BytesIO()
    with openmatrix.open_file(buffer, "w") as omx:
        for core, values in cores.items():
            omx.create_matrix(core, obj=np.ascontiguousarray(values, float))
        ids = order.zones.clip(0)
        omx.lookup[order.lookup] = ids.astype(np.uint32 if ids.max() < 2**32 else np.uint64)
        for lookup, values in order.other_lookups.items():
            omx.lookup[lookup] = values
        omx.attrs.update(attributes)
    return buffer.getvalue()


def attributes_of(file: Path) -> dict[str, str]:
    """Return an OMX file's root attributes as text, or none if the file cannot be read."""
    import h5py

    with suppress(OSError, TypeError, ValueError), h5py.File(file, "r") as omx:
        return {name: str(value) for name, value in omx.attrs.items()}
    return {}


def is_our_file(file: Path) -> bool:
    """Return whether we wrote this matrix file under its present name, and so may replace it."""
    attributes = attributes_of(file)
    name = file.name.partition(".")[0]
    is_marked = WRITER in (attributes.get(MARK), attributes.get(EARLIER_MARK))
    return is_marked and attributes.get(OWN_NAME, name) == name
