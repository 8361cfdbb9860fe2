"""The links' own delay parameters, which replace the usual ones unless others are given."""

import re
from pathlib import Path

import numpy as np

from ..core.errors import first_few
from ..core.option_types import as_flag
from ..core.options import VDF_PARAMETERS, Settings
from ..project.arcs import Arcs
from ..project.links import has_numbers, link_fields

# As AequilibraE and the agencies call them. Its examples have b and power, after the TNTP files.
NAMES = {
    "alpha": re.compile(r"(.*_)?alpha(_.*)?|bpr_?a"),
    "beta": re.compile(r"(.*_)?beta(_.*)?|bpr_?b"),
}
OF_TNTP = {"alpha": "b", "beta": "power"}


def delay_fields(folder: Path, settings: Settings) -> dict[str, list[str]]:
    """Return, for each parameter that is left to its default, the fields that may hold it."""
    fields = link_fields(folder)
    has_tntp_pair = set(OF_TNTP.values()) <= fields.keys()
    return {
        key: [
            name
            for name, columns in fields.items()
            if NAMES[key].fullmatch(name) or (has_tntp_pair and name == OF_TNTP[key])
            if has_numbers(folder, columns)
        ]
        for key, usual in VDF_PARAMETERS[settings.vdf].items()
        if usual is not None and getattr(settings, key) is None
    }


def own_parameters(arcs: Arcs, fields: dict[str, list[str]], vdf: str) -> dict[str, float | str]:
    """Return the field or the usual number for each of those parameters. A field is plainly
    meant if it is the only one, has a value on every link, and is not of the conical function."""
    is_open = arcs.is_open.any(axis=0)
    chosen: dict[str, float | str] = {}
    differing = {}
    for key, names in fields.items():
        chosen[key] = usual = VDF_PARAMETERS[vdf][key] or 0.0
        values = {name: arcs.field(name, as_flag(key))[is_open] for name in names}
        values = {name: own for name, own in values.items() if np.nan_to_num(own).any()}
        if any((np.nan_to_num(own, nan=usual) != usual).any() for own in values.values()):
            differing[key] = values
    if not differing:
        return chosen

    first = {key: next(iter(values.values())) for key, values in differing.items()}
    is_plain = vdf in ("bpr", "bpr2") and all(
        np.array_equal(own, first[key]) for key in differing for own in differing[key].values()
    )
    if len(first) == 2:
        alpha, beta = first.values()
        is_plain &= not np.allclose(beta * (2 * alpha - 2), 2 * alpha - 1, rtol=0.02)
    names = [name for values in differing.values() for name in values]
    if is_plain:
        arcs.findings.warn(
            "own_delay_fields",
            f"The links' own {first_few(names)} are used in the delay function. To use others, "
            "give --alpha and --beta.",
            ids=names,
        )
        return chosen | {key: next(iter(values)) for key, values in differing.items()}
    arcs.findings.ask(
        "unclear_delay_fields",
        f"The links have the fields {first_few(names)}, which may be the parameters of their delay "
        "function. Say what your assignment uses with --vdf, --alpha and --beta, as numbers or "
        "fields.",
        ids=names,
    )
    return chosen
