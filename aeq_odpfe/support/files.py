"""Writing files whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from uuid import uuid4

from .errors import InputError


def check_target(file: Path, overwrite: bool) -> None:
    if not file.parent.is_dir():
        raise InputError(f"There is no folder {file.parent} for {file.name}. Create it first.")
    if file.is_dir():
        raise InputError(f"{file} is a folder. Name a file.")
    if file.exists() and not overwrite:
        raise InputError(f"{file} exists. Choose another name, or give --overwrite.")


def flush(file: Path) -> None:
    with file.open("rb+") as stream:
        os.fsync(stream.fileno())


@contextmanager
def explaining(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{file} could not be written: {error.strerror or error}. Check that the disk has "
            "room, that you may write there, and that no other program holds the file."
        ) from error


@contextmanager
def written(contents: dict[Path, bytes], may_rename: bool = False) -> Iterator[dict[Path, Path]]:
    """The files go to disk before the block, and take their names once it has succeeded.

    Windows cannot replace a file that is open. With `may_rename`, the new one then goes beside it,
    and the dict that the block is given gets its name.
    """
    drafts = {file: file.with_name(f".{file.name}.{uuid4().hex[:8]}.draft") for file in contents}
    renamed: dict[Path, Path] = {}
    try:
        for file, draft in drafts.items():
            with explaining(file):
                draft.write_bytes(contents[file])
                flush(draft)
        yield renamed
        for file, draft in drafts.items():
            with explaining(file):
                try:
                    draft.replace(file)
                except PermissionError:
                    if not may_rename:
                        raise
                    others = (file.with_stem(f"{file.stem}_{number}") for number in count(2))
                    renamed[file] = draft.replace(
                        next(path for path in others if not path.exists())
                    )
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def write_whole(contents: dict[Path, bytes]) -> None:
    with written(contents):
        pass
