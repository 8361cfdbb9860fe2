"""AEM, the format of matrices that AequilibraE had up to 1.7."""

from pathlib import Path

import numpy as np

from ...matrices.stored import StoredMatrix, refuse_large_matrix

HEADER = np.dtype(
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
CORE_NAME, LOOKUP_NAME = "S50", "S20"


def read_aem(file: Path, max_memory: float | None) -> StoredMatrix:
    with file.open("rb") as stream:

        def read(kind: np.dtype | str, *shape: int) -> np.ndarray:
            return np.fromfile(stream, kind, int(np.prod(shape))).reshape(shape)

        (header,) = read(HEADER, 1)
        if header["version"] != 1 or header["is_compressed"]:
            raise ValueError("it is not in the layout of an AEM file")
        zones = int(header["zones"])
        refuse_large_matrix(file, zones, int(header["cores"]), max_memory)
        core_names = np.char.decode(read(CORE_NAME, header["cores"])).tolist()
        lookup_names = np.char.decode(read(LOOKUP_NAME, header["lookups"])).tolist()
        ids = read("<u8", zones, len(lookup_names)).astype(np.int64)
        kind = f"<{'f' if header['is_float'] else 'i'}{header['bytes']}"
        values = read(kind, zones, zones, len(core_names))
    return StoredMatrix(
        size=zones,
        cores={name: values[:, :, place].astype(float) for place, name in enumerate(core_names)},
        lookups=dict(zip(lookup_names, ids.T, strict=True)),
    )
