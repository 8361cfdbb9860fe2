"""What is saved of a result."""

import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..core.arrays import Array
from ..core.network import AB, BA, Model
from ..core.option_types import as_values
from ..core.settings_file import with_absolute_paths
from ..project.save import Bundle, SavedMatrix
from ..project.time_fields import time_fields
from ..read.inputs import Inputs
from .before_after import BeforeAfter
from .reruns import MODEL_KEY, RECORD_KEY, fingerprints_of_inputs, record_entry
from .summary_keys import Summary
from .uncertainty import Uncertainty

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
    model = pair.model
    return _by_core(model, pair.after.matrices) | model.source.other_cores


class Part(NamedTuple):
    """A whole result, or one of its periods."""

    pair: BeforeAfter
    cores: dict[str, Array]
    links: pd.DataFrame


def bundle_of(
    whole: Part,
    periods: list[Part],
    counts: pd.DataFrame,
    others: dict[str, pd.DataFrame],
    summary: Summary,
    uncertainty: Uncertainty | None,
) -> Bundle:
    """With periods, each has its matrices and links. The other tables are of them all, and those
    of `others` are saved unless they are empty."""
    model = whole.pair.model
    names = [period.name for period in model.periods]
    matrices = {}
    tables = {"_links": _with_errors(whole.links, uncertainty, "std"), "_counts": counts}
    records = {"_links": run_record(whole.pair) | {"summary": summary}}
    records["_links"][MODEL_KEY] = fingerprints_of_inputs(whole.pair)
    for number, part in enumerate(periods or [whole]):
        suffix = f"_{names[number]}" if periods else ""
        of_part = part.pair
        matrices[suffix] = SavedMatrix(part.cores, of_part.model.source.order)
        if uncertainty:
            rows = whole.pair.cells.of_classes(model.classes_of(number))
            errors = _error_cores(of_part, uncertainty.cells.iloc[rows])
            matrices[f"{suffix}_std"] = SavedMatrix(errors, of_part.model.source.order)
        if periods:
            tables[f"{suffix}_links"] = _with_errors(part.links, uncertainty, f"std{suffix}")
        entry = record_entry(model.network, part.pair.before.assigned)
        records.setdefault(f"{suffix}_links", {})[RECORD_KEY] = entry
    tables |= {suffix: table for suffix, table in others.items() if len(table)}
    if uncertainty:
        tables |= {"_zones": uncertainty.trip_ends, "_sites": uncertainty.next_sites}
    return Bundle(
        matrices=matrices,
        tables=tables,
        records=records,
        sources=whole.pair.sources,
        periods=tuple(names),
        time_fields=time_fields(model, whole.pair.settings, whole.pair.after.time_factor),
    )


def _with_errors(links: pd.DataFrame, uncertainty: Uncertainty | None, column: str) -> pd.DataFrame:
    if uncertainty is None:
        return links
    std = uncertainty.links.pivot(index="link_id", columns="direction", values=column)
    std = std.reindex(columns=[AB, BA]).fillna(0.0).set_axis(["std_ab", "std_ba"], axis=1)
    of_routes = links.filter(regex="^(route_error|expected_flow)_")  # these come last
    return links.drop(columns=list(of_routes)).join(std, on="link_id").join(of_routes)


def _error_cores(inputs: Inputs, cells: pd.DataFrame) -> dict[str, Array]:
    """Each core's standard errors, and as CORE_seen the shares that a count sees."""
    model = inputs.model
    cores: dict[str, Array] = {}
    for column, suffix in ("std", ""), ("seen", "_seen"):
        values = cells[column].to_numpy()
        matrices = [inputs.cells.as_matrix(values, number) for number in range(len(model.classes))]
        cores |= {core + suffix: matrix for core, matrix in _by_core(model, matrices).items()}
    return cores


def _by_core(model: Model, matrices: list[Array]) -> dict[str, Array]:
    return {
        users.core: model.source.order.as_stored(matrix)
        for users, matrix in zip(model.classes, matrices, strict=True)
    }
