"""Adding the estimator to a project's run module, so that `project.run.odpfe()` works.

A YAML library that writes parameters.yml anew would drop its comments or change its layout. So we
edit the text, and check that nothing else in it has changed.
"""

import ast
import codecs
import json
import re
import sys
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from ..core.errors import refusal
from ..core.files import write_whole
from .folder import project_folder, scenario_folders
from .versions import installed_engine, store_of

BEGIN = "# Begin of what `aeq-odpfe register` writes."
END = "# End of what `aeq-odpfe register` writes."


def register_hook(project: Path, config: str | None) -> None:
    """Copy `run_hook.py` into the project's run module, and list it in each scenario's parameters.

    `config` is the settings file that the hook uses, or else the project's odpfe.yml.
    """
    root = project_folder(project)
    settings_file = Path(config).absolute() if config else root / "odpfe.yml"
    if not settings_file.is_file():
        raise refusal(
            "no_file",
            f"There is no settings file {settings_file}. Write it, or name one with --config.",
        )
    if settings_file.resolve().is_relative_to(root.resolve()):
        settings_file = settings_file.resolve().relative_to(root.resolve())
    entry = {"config": settings_file.as_posix(), "python": sys.executable}
    module = root / "run" / "__init__.py"

    # The module comes first: an entry that it lacks would break all of project.run.
    contents = {module: _edited(module, _read(module), _with_function)}
    for folder in root, *(each for each in scenario_folders(root).values() if root in each.parents):
        file = folder / "parameters.yml"
        data = _read(file) if file.is_file() else _default_parameters(file)
        contents[file] = _edited(file, data, partial(_with_entry, entry=entry))
    module.parent.mkdir(exist_ok=True)
    write_whole(contents)


def _read(file: Path) -> bytes:
    return file.read_bytes() if file.is_file() else b""


def _default_parameters(file: Path) -> bytes:
    """Return AequilibraE's own parameters.yml, whole, since it adds nothing that a file lacks."""
    if not isinstance(store_of(file.parent), installed_engine().own_store):
        raise refusal(
            "no_file",
            f"{file} is missing. Copy it from the package of the project's own AequilibraE.",
        )
    return (Path(str(files("aequilibrae"))) / file.name).read_bytes()


def _edited(file: Path, data: bytes, edit: Callable[[str], str]) -> bytes:
    """Return a file's bytes with its text edited. All others stay, whatever the encoding or line
    ends."""
    mark = codecs.BOM_UTF8 if data.startswith(codecs.BOM_UTF8) else b""
    text = data.removeprefix(mark).decode(errors="surrogateescape")
    line_end = "\r\n" if text.count("\r\n") == text.count("\n") > 0 else "\n"
    try:
        text = edit(text.replace(line_end, "\n"))
    except (SyntaxError, ValueError, yaml.YAMLError) as error:
        raise refusal(
            "cannot_register", f"{file} was left as it is: {error}. Mend that, and register again."
        ) from None
    return mark + text.replace("\n", line_end).encode(errors="surrogateescape")


def _parsable(text: str) -> str:
    """Return a text of the same length that parsers take, with an x for each byte that was not
    UTF-8."""
    return re.sub("[\ud800-\udfff]", "x", text)


def _with_function(text: str) -> str:
    """Return the run module's text with our function at its end, or in the place of our earlier
    one."""
    before = text + "\n\n" if text else ""
    after = ""
    if ours := re.search(f"{re.escape(BEGIN)}.*?{re.escape(END)}\r?\n?", text, re.DOTALL):
        before = text[: ours.start()]
        after = text[ours.end() :]
    if any(map(_defines_odpfe, ast.parse(_parsable(before + after)).body)):
        raise ValueError("it already has something called odpfe")
    function = Path(__file__).with_name("run_hook.py").read_text(encoding="utf-8")
    return f"{before}{BEGIN}\n{function}\n\n{END}\n{after}"


def _defines_odpfe(statement: ast.stmt) -> bool:
    """Return whether a statement of the run module defines, imports or uses the name odpfe."""
    is_definition = hasattr(statement, "name")  # whose inner names are its own
    nodes = [statement] if is_definition else ast.walk(statement)
    names = (getattr(node, key, None) for node in nodes for key in ("name", "asname", "id"))
    return "odpfe" in names


def _with_entry(text: str, entry: dict[str, str]) -> str:
    """Return the text of parameters.yml with our entry under `run:`, keeping the user's keys."""
    parameters = yaml.safe_load(_parsable(text))
    if not isinstance(parameters, dict) or not isinstance(parameters.get("run") or {}, dict):
        raise ValueError("it is not a set of AequilibraE's parameters")
    procedures = parameters.get("run") or {}
    entry = (procedures.get("odpfe") or {}) | entry
    line = f"odpfe: {json.dumps(entry)}"

    run_key, run = _item(yaml.compose(_parsable(text)), "run")
    entry_key, entry_node = _item(run, "odpfe")
    if entry_key:
        text = text[: entry_key.start_mark.index] + line + text[_end_of(entry_node) :]
    elif procedures:
        first = run.value[0][0].start_mark
        separator = ", " if run.flow_style else "\n" + " " * first.column
        text = text[: first.index] + line + separator + text[first.index :]
    elif run_key:
        text = text[: run_key.start_mark.index] + f"run:\n  {line}" + text[_end_of(run) :]
    else:
        text = text.removesuffix("\n") + f"\nrun:\n  {line}\n"
    if yaml.safe_load(_parsable(text)) != parameters | {"run": procedures | {"odpfe": entry}}:
        raise ValueError("its `run:` section is laid out in a way that we cannot add to")
    return text


def _item(mapping: Any, name: str) -> tuple[Any, Any]:
    """Return the YAML nodes of a key and its value, or two Nones if the mapping lacks that key."""
    items = mapping.value if isinstance(mapping, yaml.MappingNode) else []
    return next(((key, value) for key, value in items if key.value == name), (None, None))


def _end_of(node: Any) -> int:
    """Return where a YAML node ends in the text. A block's own end would take in the comments after
    it."""
    while isinstance(node, yaml.CollectionNode) and not node.flow_style:
        node = node.value[-1][1] if isinstance(node, yaml.MappingNode) else node.value[-1]
    return node.end_mark.index
