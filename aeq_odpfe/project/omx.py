"""Reading and writing OMX files."""

import io
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..core.arrays import Array
from ..core.errors import refusal
from ..core.network import ZoneOrder
from .matrix import StoredMatrix, refuse_large_matrix

# The attribute that tells our files. AequilibraE 2 wants the earlier one for itself.
MARK = "aeq_odpfe_written_by"
WRITER = "aeq_odpfe"
EARLIER_MARK = "procedure"
OWN_NAME = "aeq_odpfe_name"  # a matrix that is made from ours can inherit all its attributes


def read_omx(file: Path, max_memory: float | None) -> StoredMatrix:
    """Not through AequilibraE, which fails on a lookup that holds names or has gaps."""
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
    """A sparse core, as AequilibraE 2 writes one."""
    if group.attrs.get("FORMAT") != "csr":
        raise ValueError(f"the sparse core {group.name} is not in the format csr")
    size = len(group["row_index"]) - 1
    parts = tuple(group[part][...] for part in ("data", "col_index", "row_index"))
    core = csr_array(parts, shape=(size, size), dtype=float)
    core.check_format(full_check=True)
    return core.toarray()


def omx_core_names(file: Path) -> list[str]:
    import h5py

    with h5py.File(file, "r") as omx:
        if not (names := [*omx.get("data", ()), *omx.get("sparse", ())]):
            raise LookupError("it has no cores")
    return names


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


def as_omx(
    cores: dict[str, Array], order: ZoneOrder, name: str, attributes: dict[str, str]
) -> bytes:
    """Built in memory, because HDF5 does not fail cleanly on a full disk."""
    import openmatrix

    buffer = io.BytesIO()
    with openmatrix.open_file(buffer, "w") as omx:
        for core, values in cores.items():
            omx.create_matrix(core, obj=np.ascontiguousarray(values, float))
        ids = order.zones.clip(0)
        omx.lookup[order.lookup] = ids.astype(np.uint32 if ids.max() < 2**32 else np.uint64)
        for lookup, values in order.other_lookups.items():
            omx.lookup[lookup] = values
        omx.attrs.update(attributes | {MARK: WRITER, OWN_NAME: name})
    return buffer.getvalue()


def attributes_of(file: Path) -> dict[str, str]:
    """Empty if it cannot be read."""
    import h5py

    with suppress(OSError, TypeError, ValueError), h5py.File(file, "r") as omx:
        return {name: str(value) for name, value in omx.attrs.items()}
    return {}


def is_our_file(file: Path) -> bool:
    attributes = attributes_of(file)
    name = file.name.partition(".")[0]
    is_marked = WRITER in (attributes.get(MARK), attributes.get(EARLIER_MARK))
    return is_marked and attributes.get(OWN_NAME, name) == name
