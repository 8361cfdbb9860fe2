"""Compiling the numerical loops with numba, and keeping them for the next run.

numba knows a kernel by its own file alone. After an upgrade it would run the old code of the
kernels that it calls in other files. So they are kept in a folder named for all their files.

The second half gives kernels *lanes*: a number for each of LANES random draws, which the processor
handles as one. An array of lanes is C-ordered float32, with LANES columns. numba leaves such short
loops unvectorised, so these few operations are written in LLVM's terms.
"""

import hashlib
import operator
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast
from uuid import uuid4

import numba
from llvmlite import ir
from numba import types
from numba.core import event
from numba.extending import intrinsic, models, overload, register_model
from platformdirs import user_cache_dir

LANES = 32
VECTOR = ir.VectorType(ir.FloatType(), LANES)
ZEROS = ir.Constant(VECTOR, [0.0] * LANES)
ROWS = types.Array(types.float32, ndim=2, layout="C")

F = TypeVar("F", bound=Callable[..., Any])
PACKAGE = Path(__file__).parents[1]
PREFIX = "aeq_odpfe-kernels-"
LONGEST_NAME = 135  # of numba's files, with their folder. Windows allows a path 259 characters.


def kernel(function: F) -> F:
    """Compile a function when it is first called. It frees the GIL, so threads can run it on all
    cores."""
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
    """Save a compiled kernel unless the disk is full, for which numba would end the run."""
    with suppress(OSError):
        save(*arguments)


@cache
def cache_folder() -> Path | None:
    """Return the folder for this version's compiled kernels. If there is nowhere to write, return
    None, and each run compiles anew."""
    digest = hashlib.sha256()
    for file in sorted(PACKAGE.rglob("*.py")):
        code = file.read_bytes().replace(b"\r", b"")
        if b"@kernel\n" in code or file.name == "kernels.py":
            digest.update(code)
    name = PREFIX + digest.hexdigest()[:16]
    beside_code = PACKAGE / "__pycache__"
    for parent in filter(None, (numba.config.CACHE_DIR, beside_code, user_cache_dir())):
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


class LanesType(types.Type):
    """numba's type for one row of an array of lanes."""

    pass


lanes = LanesType(name=f"lanes{LANES}")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, of_type: Any) -> None:
        super().__init__(manager, of_type, VECTOR)


def _address(context: Any, builder: Any, rows: Any, number: Any) -> Any:
    data = context.make_array(ROWS)(context, builder, rows).data
    return builder.gep(builder.bitcast(data, VECTOR.as_pointer()), [number])


@intrinsic
def row(_: Any, rows: Any, number: Any) -> Any:
    """Return one row of an array that has a column for each of LANES random draws."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, *given), align=4)

    return lanes(ROWS, types.int64), code


@intrinsic
def set_row(_: Any, rows: Any, number: Any, values: Any) -> Any:
    """Overwrite one row of an array that has a column for each of LANES random draws."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> None:
        builder.store(given[2], _address(context, builder, *given[:2]), align=4)

    return types.void(ROWS, types.int64, lanes), code


@intrinsic
def in_all_lanes(_: Any, value: Any) -> Any:
    """Return the same value in every lane."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        first = builder.insert_element(ZEROS, given[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, ZEROS, ir.VectorType(ir.IntType(32), LANES)(None))

    return lanes(types.float32), code


@intrinsic
def least_of(_: Any, one: Any, other: Any) -> Any:
    """Return the smaller of the two values in each lane."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *given), *given)

    return lanes(lanes, lanes), code


@intrinsic
def where_equal(_: Any, one: Any, other: Any, values: Any) -> Any:
    """Return the values in the lanes where the two are equal, and zero in the others."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", *given[:2]), given[2], ZEROS)

    return lanes(lanes, lanes, lanes), code


@intrinsic
def lanes_below(_: Any, one: Any, other: Any) -> Any:
    """Return a number with a bit set for each lane in which the one is less than the other."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *given), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(lanes, lanes), code


def _define(operation: Any, instruction: str) -> None:
    """Let an arithmetic operator work lane by lane, with this instruction of LLVM."""

    @intrinsic
    def by_lane(_: Any, one: Any, other: Any) -> Any:
        def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
            return getattr(builder, instruction)(*given)

        return lanes(lanes, lanes), code

    @overload(operation)
    def for_lanes(one, other):  # type: ignore[no-untyped-def]  # numba compares the signatures
        return (lambda one, other: by_lane(one, other)) if one == other == lanes else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
