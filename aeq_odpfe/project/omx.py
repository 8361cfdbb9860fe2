"""The OMX files that we write."""

import io
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..model.zones import ZoneOrder
from ..support.arrays import Array
from .records import PROCEDURE

# The attribute that tells our files. AequilibraE 2 wants the earlier one for itself.
MARK = "aeq_odpfe_written_by"
EARLIER_MARK = "procedure"


def as_omx(cores: dict[str, Array], order: ZoneOrder) -> bytes:
    """Built in memory, because HDF5 does not fail cleanly on a full disk."""
    import openmatrix

    buffer = io.BytesIO()
    with openmatrix.open_file(buffer, "w") as omx:
        for core, values in cores.items():
            omx.create_matrix(core, obj=np.ascontiguousarray(values, float))
        omx.create_mapping(order.lookup, order.zones.clip(0, 2**32 - 1))
        for name, values in order.other_lookups.items():
            omx.lookup[name] = values
        omx.attrs[MARK] = PROCEDURE
    return buffer.getvalue()


def is_our_file(file: Path) -> bool:
    import openmatrix

    with suppress(OSError, KeyError), openmatrix.open_file(str(file)) as omx:
        return any(str(omx.attrs.get(name)) == PROCEDURE for name in (MARK, EARLIER_MARK))
    return False
