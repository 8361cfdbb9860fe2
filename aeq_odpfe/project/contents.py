"""What a project offers for the options that name something in it."""

from contextlib import suppress
from pathlib import Path
from typing import TypedDict

from ..support.errors import InputError
from .folder import read_modes, scenario_folders
from .links import STRUCTURE, has_numbers, link_fields
from .matrices import core_names, matrix_files, unregistered_files
from .records import stored_records


class Contents(TypedDict):
    matrices: dict[str, list[str]]  # with their cores
    estimates: list[str]
    modes: list[str]
    scenarios: list[str]
    numeric_fields: list[str]  # of the links; a pair of _ab and _ba is one
    link_fields: list[str]  # all of them


def contents_of(folder: Path) -> Contents:
    files = {file.stem: file for file in unregistered_files(folder)} | matrix_files(folder)
    matrices = {}
    for name, file in sorted(files.items()):
        with suppress(InputError):  # a file that is missing or broken is no choice
            matrices[name] = core_names(file)
    fields = {name: each for name, each in link_fields(folder).items() if name not in STRUCTURE}
    return Contents(
        matrices=matrices,
        estimates=[name for name, record in stored_records(folder).items() if "settings" in record],
        modes=read_modes(folder),
        scenarios=list(scenario_folders(folder)),
        numeric_fields=[name for name, each in fields.items() if has_numbers(folder, each)],
        link_fields=list(fields),
    )
