"""What is saved of a result."""

import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from ..assessment.before_after import BeforeAfter
from ..assessment.uncertainty import Uncertainty
from ..inputs.gathering import Inputs
from ..model.network import AB, BA, Model
from ..project.save import Bundle
from ..settings.definition import as_values
from ..settings.file import with_absolute_paths
from ..summary.keys import Summary
from ..support.arrays import Array
from .reruns import MODEL_KEY, RECORD_KEY, fingerprints_of, record_entry

LIBRARIES = "aeq_odpfe", "aequilibrae", "numpy", "scipy", "numba", "pandas"


def run_record(inputs: Inputs) -> dict[str, Any]:
    """The settings that repeat the run, and the versions that it was made with."""
    settings = with_absolute_paths(as_values(inputs.settings), Path())
    versions = {name: version(name) for name in LIBRARIES}
    return {
        "settings": settings | inputs.model.source.settings,
        "versions": versions | {"python": platform.python_version()},
    }


def new_cores(pair: BeforeAfter) -> dict[str, Array]:
    """Each core of the new matrix, in the prior's order of zones."""
    model = pair.inputs.model
    return _by_core(model, pair.after.matrices) | model.source.other_cores


def bundle_of(
    pair: BeforeAfter,
    cores: dict[str, Array],
    links: pd.DataFrame,
    counts: pd.DataFrame,
    summary: Summary,
    uncertainty: Uncertainty | None,
) -> Bundle:
    model = pair.inputs.model
    matrices = {"": cores}
    tables = {"_links": links, "_counts": counts}
    if uncertainty:
        matrices["_std"] = _error_cores(pair.inputs, uncertainty)
        std = uncertainty.links.pivot(index="link_id", columns="direction", values="std")
        std = std.reindex(columns=[AB, BA]).fillna(0.0).set_axis(["std_ab", "std_ba"], axis=1)
        tables["_links"] = links.join(std, on="link_id")
        tables["_zones"] = uncertainty.trip_ends
        tables["_sites"] = uncertainty.next_sites
    record = run_record(pair.inputs) | {"summary": summary}
    record[MODEL_KEY] = fingerprints_of(model)
    record[RECORD_KEY] = record_entry(model.network, pair.before.assigned)
    return Bundle(
        matrices=matrices,
        order=model.source.order,
        tables=tables,
        record=record,
        inputs=model.source.files,
    )


def _error_cores(inputs: Inputs, uncertainty: Uncertainty) -> dict[str, Array]:
    """Each core's standard errors, and as CORE_seen the shares that a count sees."""
    model = inputs.model
    cores: dict[str, Array] = {}
    for column, suffix in ("std", ""), ("seen", "_seen"):
        values = uncertainty.cells[column].to_numpy()
        matrices = [inputs.cells.as_matrix(values, number) for number in range(len(model.classes))]
        cores |= {core + suffix: matrix for core, matrix in _by_core(model, matrices).items()}
    return cores


def _by_core(model: Model, matrices: list[Array]) -> dict[str, Array]:
    return {
        users.core: model.source.order.as_stored(matrix)
        for users, matrix in zip(model.classes, matrices, strict=True)
    }
