"""Settings of the whole process, which runs in several threads change and must leave as they were.

Each of these context managers restores what it saw on entry. Where two overlap, that is the other's
change. So the first to enter makes the change, and the last to leave undoes it.
"""

import ctypes
import signal
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

_lock = threading.Lock()
_users: Counter[str] = Counter()
_undoing: dict[str, ExitStack] = {}


@contextmanager
def _shared(name: str, change: Callable[[ExitStack], Any]) -> Iterator[None]:
    with _lock:
        if not _users[name]:
            _undoing[name] = ExitStack()
            change(_undoing[name])
        _users[name] += 1
    try:
        yield
    finally:
        with _lock:
            _users[name] -= 1
            if not _users[name]:
                _undoing.pop(name).close()


def no_warnings() -> AbstractContextManager[None]:
    return _shared(
        "warnings", lambda stack: stack.enter_context(warnings.catch_warnings(action="ignore"))
    )


def blas_threads(most: int) -> AbstractContextManager[None]:
    """A lower limit of the user's stays."""
    import scipy.linalg  # noqa: F401  (loads the BLAS whose threads we set)
    from threadpoolctl import ThreadpoolController

    def set_threads(library: Any, threads: int) -> None:
        library.set_num_threads(threads)
        # From threadpoolctl 3.8 on, no other thread could else undo it.
        if release := getattr(library, "clear_controlling_thread", None):
            release()

    def limit(stack: ExitStack) -> None:
        for library in ThreadpoolController().select(user_api="blas").lib_controllers:
            # NumPy and SciPy each bring a BLAS whose idle threads spin. Two such pools starve
            # each other.
            threads = 1 if "numpy.libs" in library.filepath else most
            stack.callback(set_threads, library, library.num_threads)
            set_threads(library, min(threads, library.num_threads))

    return _shared("blas", limit)


@contextmanager
def handlers_kept(signals: list[int]) -> Iterator[None]:
    """Those of the operating system, which a library can set without Python knowing."""
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    put = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
        ("PyOS_setsig", ctypes.pythonapi)
    )
    before = {number: get(number) for number in signals}
    try:
        yield
    finally:
        for number, handler in before.items():
            if get(number) != handler:
                put(number, handler)


@contextmanager
def uninterrupted(done: str) -> Iterator[None]:
    """Ctrl-C waits for the end of the block, and then tells what is `done`."""
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return
    interrupts = []
    with handlers_kept([signal.SIGINT]):
        signal.signal(signal.SIGINT, lambda *_: interrupts.append(True))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)
    if interrupts:
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(done) from None
