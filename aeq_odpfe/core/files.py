"""Reading text files however they were saved, and writing files whole or not at all."""

import codecs
import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path, PureWindowsPath
from typing import Any
from uuid import uuid4

from .errors import Finding, InputError, refusal

WHOLE_PATH = re.compile(r"(/[^\s/][^/]*/|[A-Za-z]:[\\/]|\\\\)[^\s/\\].*")  # on any system
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Decoded:
    """The text of a file, with a warning if its code page had to be assumed."""

    text: str
    warning: Finding | None


def decode(file: Path, encoding: str | None = None) -> Decoded:
    """Return a file's text. Unicode is recognised, and any other file is read as Windows-1252
    unless the user has stated its `encoding`."""
    data = file.read_bytes()
    encoding = _marked_encoding(data) or encoding or _unmarked_utf16(data)
    warning = None
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise refusal(
            "bad_value", f"--encoding '{encoding}' is unknown. Try cp1252 or utf-8."
        ) from None
    except UnicodeDecodeError as error:
        if encoding:
            raise refusal(
                "wrong_encoding", f"{file} is not {encoding} text ({error}). Check --encoding."
            ) from None
        text = data.decode("cp1252", errors="replace")
        warning = Finding(
            "code_page_assumed",
            f"{file} is not UTF-8 and was read as Windows-1252. If names look wrong, give "
            "--encoding.",
        )
    return Decoded(text=text.replace("\ufeff", "").rstrip("\x1a\x00\r\n") + "\n", warning=warning)


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """In Latin text, every other byte of UTF-16 is zero."""
    start = data[:400]
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) <= len(start) // 4:
        return None
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"


def check_target(file: Path, overwrite: bool) -> None:
    """Refuse an output file that cannot be written, or that exists and may not be overwritten."""
    if not file.parent.is_dir():
        raise refusal(
            "no_folder", f"There is no folder {file.parent} for {file.name}. Create it first."
        )
    if file.is_dir():
        raise refusal("output_is_folder", f"{file} is a folder. Name a file.")
    if file.exists() and not overwrite:
        raise refusal("file_exists", f"{file} exists. Choose another name, or give --overwrite.")


@dataclass
class Placements:
    """What became of written files: warnings of any that could not take their names, and the names
    that some took instead."""

    warnings: list[Finding] = field(default_factory=list)
    renamed: dict[Path, Path] = field(default_factory=dict)


@contextmanager
def written(contents: dict[Path, bytes], is_committed: bool = False) -> Iterator[Placements]:
    """Write files whole or not at all, around a block that saves the rest of a result.

    Drafts go to disk before the block, and take their names once it has succeeded. If the block's
    work `is_committed` by then, a file's failure only gives a warning. Windows cannot replace a
    file that is open, so the new one then goes beside it.
    """
    of_killed_runs = [
        draft
        for file in contents
        for draft in file.parent.glob(f".{glob.escape(file.name)}.{'[0-9a-f]' * 8}.draft")
    ]
    drafts = {file: file.with_name(f".{file.name}.{uuid4().hex[:8]}.draft") for file in contents}
    placements = Placements()
    try:
        for file, draft in drafts.items():
            with explaining(file):
                draft.write_bytes(contents[file])
                flush(draft)
        yield placements
        for file, draft in drafts.items():
            try:
                with explaining(file):
                    _rename(draft, file, placements if is_committed else None)
            except InputError as error:
                if not is_committed:
                    raise
                placements.warnings += error.within("The result is saved, but not all its files")
        for draft in of_killed_runs:
            with suppress(OSError):
                draft.unlink()
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def write_whole(contents: dict[Path, bytes]) -> None:
    """Write the bytes of each file, so that no failure leaves a file half written."""
    with written(contents):
        pass


def _rename(draft: Path, file: Path, placements: Placements | None) -> None:
    """Give a draft its file's name. If another program holds that file and there are `placements`
    to note it in, give the draft a numbered name instead."""
    try:
        draft.replace(file)
    except PermissionError:
        if placements is None:
            raise
        others = (file.with_stem(f"{file.stem}_{number}") for number in count(2))
        placements.renamed[file] = draft.replace(next(path for path in others if not path.exists()))
        message = f"Another program holds {file}, so the new one is {placements.renamed[file]}."
        placements.warnings.append(Finding("file_renamed", message))


def flush(file: Path) -> None:
    """Wait until a file is on the disk, so that a power cut cannot leave it incomplete."""
    with file.open("rb+") as stream:
        os.fsync(stream.fileno())


@contextmanager
def explaining(file: Path) -> Iterator[None]:
    """Turn a failure to write a file within the block into a refusal that names the remedy."""
    try:
        yield
    except OSError as error:
        raise refusal(
            "not_written",
            f"{file} could not be written: {error.strerror or error}. Check that the disk has "
            "room, that you may write there, and that no other program holds the file.",
        ) from error


def without_folders(files: Iterable[Path]) -> Callable[[Any], Any]:
    """Return a function that shortens any of these files in a text to its name, so that reports do
    not give away the user's folders. A text that is a whole path is shortened too, and values other
    than text are left as they are."""
    names: dict[str, str] = {}
    for file in files:
        alike = sum(name.partition(" (")[0] == file.name for name in names.values())
        names.setdefault(str(file), f"{file.name} ({alike + 1})" if alike else file.name)
    known = re.compile("|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)")

    def shortened(value: Any) -> Any:
        if not isinstance(value, str) or hasattr(value, "__html__"):
            return value
        text = known.sub(lambda match: names[match[0]], value)
        return PureWindowsPath(text).name if WHOLE_PATH.fullmatch(text) else text

    return shortened
