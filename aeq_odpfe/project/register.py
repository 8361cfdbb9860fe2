"""Adding the estimator to a project's run module.

AequilibraE's `write_back` would drop the comments of parameters.yml, so we edit the text, and
check that nothing else in it has changed.
"""

import ast
import json
import os
import re
import sys
from pathlib import Path
from typing import Any

import yaml

from ..errors import InputError
from ..files import written
from .folder import project_folder

BEGIN, END = (
    "# Begin of what `aeq-odpfe register` writes.",
    "# End of what `aeq-odpfe register` writes.",
)


def register(project: Any, config: str | None) -> None:
    root = project_folder(project)
    settings = Path(config).absolute() if config else root / "odpfe.yml"
    if not settings.is_file():
        raise InputError(
            f"There is no settings file {settings}. Write it, or name one with --config."
        )
    inside = settings.resolve().is_relative_to(root.resolve())
    where = Path(os.path.relpath(settings.resolve(), root.resolve())) if inside else settings
    entry = {"config": where.as_posix(), "python": sys.executable}
    module, parameters = root / "run" / "__init__.py", root / "parameters.yml"
    if not parameters.is_file():
        raise InputError(f"{parameters} is missing. Copy it from a new AequilibraE project.")
    # The module comes first: an entry that it lacks would break all of project.run.
    contents = {module: _edited(module, _with_function)}
    for file in parameters, *root.glob("scenarios/*/parameters.yml"):
        contents[file] = _edited(file, lambda text: _with_entry(text, entry))
    module.parent.mkdir(exist_ok=True)
    with written(contents):
        pass


def _edited(file: Path, edit: Any) -> bytes:
    """Whatever its encoding and line ends, the bytes that we do not touch stay as they are."""
    data = file.read_bytes() if file.is_file() else b""
    mark = b"\xef\xbb\xbf" * data.startswith(b"\xef\xbb\xbf")
    text = data.removeprefix(mark).decode(errors="surrogateescape")
    crlf = text.count("\r\n") == text.count("\n") > 0
    try:
        text = edit(text.replace("\r\n", "\n") if crlf else text)
    except (SyntaxError, ValueError, yaml.YAMLError) as error:
        raise InputError(
            f"{file} was left as it is: {error}. Mend that, and register again."
        ) from None
    return mark + (text.replace("\n", "\r\n") if crlf else text).encode(errors="surrogateescape")


def _ascii(text: str) -> str:
    """Of the same length, for the parsers."""
    return re.sub("[\ud800-\udfff]", "x", text)


def _with_function(text: str) -> str:
    function = Path(__file__).with_name("run_hook.py").read_text(encoding="utf-8")
    block = f"{BEGIN}\n{function}\n\n{END}\n"
    ours = re.search(f"{re.escape(BEGIN)}.*?{re.escape(END)}\r?\n?", text, re.DOTALL)
    before, after = (
        (text[: ours.start()], text[ours.end() :]) if ours else (text + "\n\n" * bool(text), "")
    )
    for statement in ast.parse(_ascii(before + after)).body:
        nodes = [statement] if hasattr(statement, "name") else ast.walk(statement)
        if any(
            "odpfe" in (getattr(node, key, None) for key in ("name", "asname", "id"))
            for node in nodes
        ):
            raise ValueError("it already has something called odpfe")
    return before + block + after


def _with_entry(text: str, entry: dict[str, str]) -> str:
    old, document = yaml.safe_load(_ascii(text)), yaml.compose(_ascii(text))
    if not isinstance(old, dict) or not isinstance(old.get("run") or {}, dict):
        raise ValueError("it is not a set of AequilibraE's parameters")
    procedures = old.get("run") or {}
    entry = {**(procedures.get("odpfe") or {}), **entry}
    line, expected = f"odpfe: {json.dumps(entry)}", {**old, "run": {**procedures, "odpfe": entry}}

    def find(mapping: Any, name: str) -> tuple[Any, Any]:
        pairs = mapping.value if isinstance(mapping, yaml.MappingNode) else []
        return next((pair for pair in pairs if pair[0].value == name), (None, None))

    def end_of(node: Any) -> int:
        """A block's own end would take in the comments after it."""
        while isinstance(node, yaml.CollectionNode) and not node.flow_style:
            node = node.value[-1][1] if isinstance(node, yaml.MappingNode) else node.value[-1]
        return node.end_mark.index

    key, run = find(document, "run")
    own_key, own = find(run, "odpfe")
    if own_key:
        text = text[: own_key.start_mark.index] + line + text[end_of(own) :]
    elif procedures:
        first = run.value[0][0].start_mark
        gap = ", " if run.flow_style else "\n" + " " * first.column
        text = text[: first.index] + line + gap + text[first.index :]
    elif key:
        text = text[: key.start_mark.index] + f"run:\n  {line}" + text[end_of(run) :]
    else:
        text += "\n" * (not text.endswith("\n")) + f"run:\n  {line}\n"
    if yaml.safe_load(_ascii(text)) != expected:
        raise ValueError("its `run:` section is laid out in a way that we cannot add to")
    return text
