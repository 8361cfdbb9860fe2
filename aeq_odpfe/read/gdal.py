"""GDAL's work on shapefiles and GeoPackages, done in a process of its own.

GDAL can crash a process that has already loaded SpatiaLite, as AequilibraE does. So this file runs
itself as a script, and imports nothing of ours.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any


def read_layer(file: Path, layer: str | None = None, encoding: str | None = None) -> dict[str, Any]:
    """Return a layer's `columns` by name, its `geometry` as WKB and its `crs`. Curves come as
    lines, and a DBF file without its shapefile has only columns."""
    return dict(_in_own_process(_read, file=str(file.absolute()), layer=layer, encoding=encoding))


def as_geopackage(layers: list[dict[str, Any]]) -> bytes:
    """Return the bytes of a GeoPackage. Each layer has a `name`, `columns` as masked arrays, `wkb`
    in longitude and latitude, and the `kind` of that geometry."""
    return bytes(_in_own_process(_write, layers=layers))


def _in_own_process(function: Any, **arguments: Any) -> Any:
    """Return what one of this file's functions gives when it is called in a new process."""
    process = subprocess.run(
        [sys.executable, "-P", "-W", "ignore", __file__],
        input=pickle.dumps((function.__name__, arguments)),
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "utf-8"},
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
    if process.returncode:
        last_line = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise OSError(last_line.partition(": ")[2] or f"GDAL ended with {process.returncode}")
    return pickle.loads(process.stdout)


def _read(file: str, layer: str | None, encoding: str | None) -> dict[str, Any]:
    from pyogrio import raw

    about, _, geometry, values = raw.read(file, layer=layer, encoding=encoding, force_2d=True)
    columns = dict(zip(about["fields"], values, strict=True))
    return {"columns": columns, "geometry": geometry, "crs": about["crs"]}


def _write(layers: list[dict[str, Any]]) -> bytes:
    from pyogrio import raw

    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "layers.gpkg")
        for layer in layers:
            columns = layer["columns"]
            raw.write(
                str(file),
                geometry=layer["wkb"],
                field_data=[values.data for values in columns.values()],
                field_mask=[values.mask for values in columns.values()],
                fields=list(columns),
                layer=layer["name"],
                driver="GPKG",
                geometry_type=layer["kind"],
                crs="EPSG:4326",
                dataset_options={"VERSION": "1.2"},  # QGIS 3.22 warns of later ones
            )
        return file.read_bytes()


if __name__ == "__main__":
    name, keywords = pickle.load(sys.stdin.buffer)
    pickle.dump(globals()[name](**keywords), sys.stdout.buffer)
