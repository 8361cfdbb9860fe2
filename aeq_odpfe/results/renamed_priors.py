"""Finding an estimate's priors again after AequilibraE's upgrade, which calls each by its file."""

from contextlib import suppress
from difflib import SequenceMatcher
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import Findings, InputError
from ..core.option_types import IN_MEMORY, build
from ..core.options import Settings
from ..core.validation import own_priors
from ..project.matrices import has_matrix, matrix_files
from ..read.network_and_prior import model_of_record

MOST_TRIALS = 50


def with_present_names(folder: Path, record: dict[str, Any]) -> dict[str, Any]:
    """The record's settings. A prior that is gone is taken to be the matrix of the most similar
    name that gives the same total of trips."""
    values = dict(record["settings"])
    if own_priors(build(Settings, values | {"vdf": None})):
        values.pop("matrix", None)  # the run did not use this one
    lost = sorted({name for name in _priors(values) if not has_matrix(folder, name)} - {IN_MEMORY})
    if not lost:
        return values
    files = matrix_files(folder).items()
    present = [name if has_matrix(folder, name) else file.name for name, file in files]
    candidates = [
        sorted(present, key=lambda other: -SequenceMatcher(a=name, b=other).ratio())
        for name in lost
    ]
    for names in islice(product(*candidates), MOST_TRIALS):
        renamed = _renamed(values, dict(zip(lost, names, strict=True)))
        with suppress(InputError):
            model = model_of_record(folder, build(Settings, renamed), record, Findings())
            if np.isclose(np.sum(model.priors), record["summary"]["trips"]["before"], rtol=1e-12):
                return renamed
    return values


def _priors(values: dict[str, Any]) -> list[str]:
    parts = [*values.get("classes", ()), *values.get("periods", ())]
    own = [values["matrix"]] if isinstance(values.get("matrix"), str) else []
    return own + [name for part in parts for name in _priors(part)]


def _renamed(values: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    values = dict(values)
    if isinstance(values.get("matrix"), str) and values["matrix"] in names:
        values["matrix"] = names[values["matrix"]]
    for key in values.keys() & {"classes", "periods"}:
        values[key] = [_renamed(part, names) for part in values[key]]
    return values
