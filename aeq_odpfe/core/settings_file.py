"""Reading a settings file, which states the options of one job or of several in YAML."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .errors import InputError, refusal
from .files import decode
from .limits import MAX_SETTINGS_BYTES
from .option_types import DATA_FRAME, build, path
from .options import OPTIONS, Settings, table, tables

Values = dict[str, Any]
MATRICES = {"matrix", "lower", "upper", "prior_std"}
NO_PATHS = "project:", "links:", DATA_FRAME  # how other sources of tables begin
RETIRED_TABLE_KEYS = {"count_factor": "factor"}  # which files of earlier releases may hold


def read_settings_file(file: Path) -> list[Values]:
    """Return the options of each job in a file, with relative paths taken from its folder."""
    if not file.is_file():
        raise refusal("no_file", f"There is no settings file {file}. Check the path.")
    if file.stat().st_size > MAX_SETTINGS_BYTES:
        raise refusal(
            "too_large", f"{file} is over {MAX_SETTINGS_BYTES:,} bytes. Is it the settings file?"
        )
    values = _load_yaml(decode(file).text, file)
    jobs = values.pop("jobs", []) if isinstance(values, dict) else None
    if not isinstance(jobs, list) or not all(isinstance(job, dict) for job in jobs):
        raise refusal(
            "bad_settings_file",
            f"{file} must hold lines of `key: value`, and under `jobs` a list of such.",
        )
    shared = _checked(values, file)
    return [shared | _checked(job, file) for job in jobs or [{}]]


def with_mappings(flags: Values) -> Values:
    """Read flags that give a table its own options, as in --turns "{file: a.csv, factor: 2}"."""

    def read(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(read, value))
        is_mapping = isinstance(value, str) and value.startswith("{file:")
        return _load_yaml(value, source=value) if is_mapping else value

    return {key: read(value) for key, value in flags.items()}


def _load_yaml(text: str, source: object) -> Any:
    """Parse YAML with numbers left as text, and refuse a key that is given twice.

    `source` is the file or the flag that messages name.
    """
    import yaml

    class Loader(yaml.SafeLoader):
        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            seen = set()
            for key, _ in node.value:
                if _as_key(key.value) in seen and key.value != "<<":
                    raise refusal(
                        "key_twice",
                        f"{source}, line {key.start_mark.line + 1}: '{key.value}' is given "
                        "twice. Keep one.",
                        rows=[key.start_mark.line + 1],
                    )
                seen.add(_as_key(key.value))
            mapping = super().construct_mapping(node, deep)
            renamed = RETIRED_TABLE_KEYS if "file" in mapping else {}
            return {renamed.get(_as_key(key), key): value for key, value in mapping.items()}

    # Names such as 2024_01, 007 or 2024-01-31 stay as typed; the options read numbers from text.
    for tag in "int", "float", "timestamp":
        Loader.add_constructor(f"tag:yaml.org,2002:{tag}", lambda _, node: node.value)
    try:
        return yaml.load(text, Loader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{source}, line {mark.line + 1}" if mark else source
        raise refusal(
            "bad_settings_file",
            f"{where}: this is not valid YAML ({getattr(error, 'problem', error)}). Indent with "
            "spaces, and put Windows paths in single quotes.",
        ) from None


def _as_key(name: Any) -> str:
    return str(name).strip().lower().replace("-", "_")


def _checked(values: Values, file: Path) -> Values:
    """Return one job's options with absolute paths, or refuse them in the name of their file."""
    values = {_as_key(key): value for key, value in values.items()}
    try:
        build(Settings, values)
    except InputError as error:
        raise InputError(*error.within(file)) from None
    return from_folder(values, file.parent)


def from_folder(values: Values, folder: Path) -> Values:
    """Return options whose tables and matrices mean the same files from any working folder."""
    return with_absolute_paths(_with_matrix_files(values, folder), folder)


def _with_matrix_files(values: Values, folder: Path) -> Values:
    """Return options in which each matrix that is a file in `folder` has its absolute path."""
    values = dict(values)
    for key in MATRICES.intersection(values):
        values[key] = _matrix_file(values[key], folder)
    for key in "classes", "periods":
        if values.get(key):
            values[key] = [_with_matrix_files(each, folder) for each in values[key]]
    return values


def _matrix_file(value: Any, folder: Path) -> Any:
    """Return a matrix's absolute path, or else its name, which then means one in the project."""
    if isinstance(value, Mapping):
        return {**value, "file": _matrix_file(value["file"], folder)}
    file = folder / str(value).partition("#")[0]
    is_file = file.suffix and os.path.isfile(file)  # noqa: PTH113  (which never raises)
    return str((folder / value).absolute()) if is_file else value


def with_absolute_paths(values: Values, folder: Path) -> Values:
    """Return options in which each relative path of a table or an output starts from `folder`."""

    def resolve(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [resolve(item) for item in value]
        if isinstance(value, Mapping):
            return {**value, "file": resolve(value["file"])}
        if not isinstance(value, str | Path) or not value or str(value).startswith(NO_PATHS):
            return value
        return str((folder / Path(value).expanduser()).absolute())

    paths = {key for key, option in OPTIONS.items() if option.parse in (path, table, tables)}
    return {key: resolve(value) if key in paths else value for key, value in values.items()}
