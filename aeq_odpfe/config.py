"""The settings file: every option in YAML, for one job or for several."""

from pathlib import Path
from typing import Any

from .errors import InputError
from .limits import MAX_SETTINGS_BYTES
from .settings import Settings, build, path, table, tables
from .text import decode

Values = dict[str, Any]


def read_config(file: str | Path) -> tuple[Values, list[Values]]:
    """The shared options and those of each job, with paths resolved beside the file."""
    import yaml

    file = Path(file)
    if not file.is_file():
        raise InputError(f"There is no settings file {file}. Check the path.")
    if file.stat().st_size > MAX_SETTINGS_BYTES:
        raise InputError(f"{file} is over {MAX_SETTINGS_BYTES:,} bytes. Is it the settings file?")

    class Loader(yaml.SafeLoader):
        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            keys = [_key(key.value) for key, _ in node.value]
            for i, (key, _) in enumerate(node.value):
                if keys[i] in keys[:i] and key.value != "<<":
                    raise InputError(
                        f"{file}, line {key.start_mark.line + 1}: '{key.value}' is given "
                        "twice. Keep one."
                    )
            return super().construct_mapping(node, deep)

    # Names such as 2024_01, 007 or 2024-01-31 stay as typed; the options read numbers from text.
    for tag in "int", "float", "timestamp":
        Loader.add_constructor(f"tag:yaml.org,2002:{tag}", lambda _, node: node.value)
    try:
        values = yaml.load(decode(file)[0], Loader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{file}, line {mark.line + 1}" if mark else file
        raise InputError(
            f"{where}: this is not valid YAML ({getattr(error, 'problem', error)}). Indent with "
            "spaces, and put Windows paths in single quotes."
        ) from None
    jobs = values.pop("jobs", []) if isinstance(values, dict) else None
    if not isinstance(jobs, list) or not all(isinstance(job, dict) for job in jobs):
        raise InputError(
            f"{file} must hold lines of `key: value`, and under `jobs` a list of such."
        )
    return _resolved(values, file), [_resolved(job, file) for job in jobs]


def _key(name: Any) -> str:
    return str(name).strip().lower().replace("-", "_")


def _resolved(values: Values, file: Path) -> Values:
    values = {_key(key): value for key, value in values.items()}
    try:
        build(Settings, values)
    except InputError as error:
        raise InputError(*(f"{file}: {problem}" for problem in error.problems)) from None
    return absolute(values, file.parent)


def absolute(values: Values, folder: Path) -> Values:
    """With each relative path taken from `folder`."""

    def resolve(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [resolve(item) for item in value]
        if not isinstance(value, str | Path) or str(value).startswith(
            ("project:", "links:", "(data frame)")
        ):
            return value
        return str((folder / Path(value).expanduser()).absolute()) if value else value

    known = Settings.__dataclass_fields__
    paths = {
        key for key, option in known.items() if option.metadata["parse"] in (path, table, tables)
    }
    return {key: resolve(value) if key in paths else value for key, value in values.items()}
