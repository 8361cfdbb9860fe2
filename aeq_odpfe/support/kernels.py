"""Compiling the numerical loops, and keeping them for the next run.

numba knows a kernel by its own file alone. After an upgrade it would run the old code of the
kernels that it calls in other files. So they are kept in a folder named for all their files.
"""

import hashlib
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast
from uuid import uuid4

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])
PACKAGE = Path(__file__).parents[1]
PREFIX = "aeq_odpfe-kernels-"
LONGEST_NAME = 135  # of numba's files, with their folder. Windows allows a path 259 characters.


def kernel(function: F) -> F:
    """Kernels free the GIL, so plain threads run them on all cores."""
    folder = cache_folder()
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or usual)  # numba reads it now, and never again
    try:
        compiled = numba.njit(function, cache=bool(folder), nogil=True, error_model="numpy")
    finally:
        numba.config.CACHE_DIR = usual
    if hasattr(compiled, "_cache"):
        compiled._cache.save_overload = partial(_if_there_is_room, compiled._cache.save_overload)
    return cast(F, compiled)


def _if_there_is_room(save: Callable[..., None], *arguments: Any) -> None:
    """numba would end the run because of a full disk."""
    with suppress(OSError):
        save(*arguments)


@cache
def cache_folder() -> Path | None:
    """None if there is nowhere to write. Each run then compiles anew."""
    digest = hashlib.sha256()
    for file in sorted(PACKAGE.rglob("*.py")):
        code = file.read_bytes().replace(b"\r", b"")
        if b"@kernel\n" in code or b"from numba" in code:
            digest.update(code)
    name = PREFIX + digest.hexdigest()[:16]
    beside_code = PACKAGE / "__pycache__"
    for parent in filter(None, (numba.config.CACHE_DIR, beside_code, _users_cache())):
        folder = Path(parent, name)
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            # On Windows, tempfile would keep trying for hours where it may not write.
            trial = folder / uuid4().hex.ljust(LONGEST_NAME, "_")
            trial.touch()
            trial.unlink()
            for outdated in beside_code.glob(f"{PREFIX}*"):  # elsewhere, others may use them
                if outdated.name != name:
                    shutil.rmtree(outdated, ignore_errors=True)
            return folder
    return None


def _users_cache() -> str | None:
    home = os.environ.get("HOME")
    named = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME")
    return named or (home and f"{home}/.cache")


@contextmanager
def when_compiling(tell: Callable[[str], None]) -> Iterator[None]:
    """Call `tell` with a line for the user, whenever a kernel is not in the cache."""
    text = "Compiling, which only a first run does"
    if not cache_folder():
        text = "Compiling, as every run does until NUMBA_CACHE_DIR names a folder to write in"

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            tell(text)

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
