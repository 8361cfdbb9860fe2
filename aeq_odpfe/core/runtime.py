"""What one run has while it lasts: its threads, its clock and its progress on standard error.

The last functions change the whole process for a while, and leave it as they found it.
"""

import ctypes
import os
import signal
import sys
import threading
import time
import warnings
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import Context, ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")
Progress = Callable[[float, str], None]  # the share of the run that is done, and what is going on
BAR = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"
SECONDS_BETWEEN_LINES = 5
LONG_STAGE = 1.0  # seconds, from which the time left is shown
SLICE = 2**15  # items, for `in_parallel_slices`
LARGE_RUN = 1e9  # bytes

_current: ContextVar["Run | None"] = ContextVar("run", default=None)
# For `_shared`: how many runs rely on each change to the process, and how to undo it.
_lock = threading.Lock()
_users: Counter[str] = Counter()
_undoing: dict[str, ExitStack] = {}


@dataclass
class Run:
    """The state of one run, which any function in it can reach through `current`."""

    threads: int = 1
    pool: ThreadPoolExecutor | None = None
    progress: Progress | None = None
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    stages: list[str] = field(default_factory=list)
    known: dict[tuple[Any, ...], Any] = field(default_factory=dict)  # for `once_a_run`
    done: float = 0.0  # as last announced
    doing: str = ""
    scale: float = 1.0  # of what is announced
    told: set[str] = field(default_factory=set)
    loops: list["Loop"] = field(default_factory=list)  # that are under way, the outermost first

    def tell_once(self, text: str) -> None:
        """Show a remark in place of the progress, the first time that it is made."""
        if self.progress and text not in self.told:
            self.told.add(text)
            self.progress(self.done, text)


@dataclass
class Loop:
    """How far a loop of `with_progress` has come, and when it began."""

    began: float
    items: int
    done: int = 0


def current() -> Run:
    """Return the run that is under way, or outside any run a silent one with a single thread."""
    return _current.get() or Run()


@contextmanager
def running(threads: int | None = None, progress: Progress | None = None) -> Iterator[Run]:
    """Begin a run on at most `threads` processor cores, or join the run that is under way."""
    if (outer := _current.get()) is not None:
        yield outer
        return
    from .kernels import when_compiling  # numba is slow to import

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    stated = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    usual = int(stated) if stated.isdigit() else 0
    threads = min(threads or usual or cores or 1, cores or 1)
    with ThreadPoolExecutor(threads) as pool, blas_threads(threads):
        run = Run(threads=threads, pool=pool, progress=progress)
        token = _current.set(run)
        try:
            with when_compiling(run.tell_once):
                yield run
        except SystemError as error:
            # numba raises this in place of a Ctrl-C that comes while a kernel runs.
            cause = error.__cause__
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise
        finally:
            _current.reset(token)


def once_a_run(function: Callable[..., T]) -> Callable[..., T]:
    """Make a function remember its results until the run ends. No caller may change them."""

    def remembering(*arguments: Any) -> T:
        known = current().known
        if (key := (function, *arguments)) not in known:
            known[key] = function(*arguments)
        return known[key]

    return remembering


def in_parallel(
    function: Callable[[Any], T], items: Iterable[Any], most_threads: int | None = None
) -> list[T]:
    """Apply a function to each item on the run's threads, and return the results in order.

    Each thread takes the next item as soon as it is free.
    """
    run = current()
    numbered = list(enumerate(items))
    threads = min(run.threads, most_threads or run.threads, len(numbered))
    if run.pool is None or threads < 2:
        return [function(item) for _, item in numbered]
    results: dict[int, T] = {}
    waiting = iter(numbered)

    def work() -> None:
        for number, item in waiting:
            results[number] = function(item)

    helpers = [run.pool.submit(work) for _ in range(threads - 1)]
    try:
        # A thread that only waited would be slow to wake. Like the others, it is outside the run.
        Context().run(work)
    finally:
        deque(waiting, maxlen=0)  # after Ctrl-C, the others find nothing more to do
    for helper in helpers:
        helper.result()
    return [results[number] for number, _ in numbered]


def in_parallel_slices(function: Callable[[slice], None], size: int) -> None:
    """Call a function on slices that cover `size` items, each small enough to stay in the cache."""
    in_parallel(function, (slice(first, first + SLICE) for first in range(0, size, SLICE)))


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Book a block's time to the stage `name` alone, and not to the stage around it."""
    run = current()
    start = time.perf_counter()
    run.stages.append(name)
    try:
        yield
    finally:
        spent = time.perf_counter() - start
        run.seconds[run.stages.pop()] += spent
        if run.stages:
            run.seconds[run.stages[-1]] -= spent


def release_memory() -> None:
    """Hand freed memory back to Linux, if the run is large.

    Linux keeps what threads have freed for those threads alone, so a large run would hold a third
    more than it uses. A small run keeps it, since getting it back takes time.
    """
    import psutil

    is_large = psutil.Process().memory_info().rss > LARGE_RUN
    if is_large and sys.platform == "linux":
        with suppress(AttributeError):  # only glibc has it
            ctypes.CDLL(None).malloc_trim(0)


def announce(done: float, text: str) -> None:
    """Show what the run is doing, and the share of it that is `done`, which never goes back."""
    run = current()
    run.done = max(run.scale * done, run.done)
    run.doing = text
    heartbeat()


@contextmanager
def scaled_progress(share: float) -> Iterator[None]:
    """Scale down the progress of a block, where a whole pipeline is just the first `share` of a
    run."""
    run = current()
    outer = run.scale
    run.scale = outer * share
    try:
        yield
    finally:
        run.scale = outer


def heartbeat() -> None:
    """Repeat the last announcement, so that a long stage is seen to be alive."""
    run = current()
    if run.progress and run.doing:
        run.progress(run.done, run.doing + _time_left(run.loops))


def with_progress(items: Collection[T]) -> Iterator[T]:
    """Yield items of work that take about equally long, and show the time that they have left.

    Such a loop within another tells how far the outer loop's item has come.
    """
    loops = current().loops
    loop = Loop(began=time.monotonic(), items=len(items))
    depth = len(loops)
    loops.append(loop)
    try:
        for item in items:
            heartbeat()
            yield item
            loop.done += 1
    finally:
        del loops[depth:]


def _time_left(loops: list[Loop]) -> str:
    """Return a remark on the time that nested loops have left, or nothing while they are young."""
    share = 0.0
    for loop in reversed(loops):
        share = (loop.done + share) / loop.items
    if not share or (spent := time.monotonic() - loops[0].began) < LONG_STAGE:
        return ""
    seconds = spent * (1 - share) / share
    left = f"{seconds / 60:.0f} min" if seconds > 100 else f"{max(seconds, 1):.0f} s"
    return f" ({share:.0%} done, about {left} left)"


@contextmanager
def showing_progress(quiet: bool = False, *, lines: bool = False) -> Iterator[Progress]:
    """Yield a function that shows progress as a bar in a terminal.

    Without a terminal it prints a line now and then if `lines` is set, and QGIS reads those.
    """
    from tqdm import tqdm

    last_text = ""
    last_time = 0.0

    def show(done: float, text: str) -> None:
        nonlocal last_text, last_time
        doing = text.partition(" (")[0]
        is_due = doing != last_text or time.monotonic() > last_time + SECONDS_BETWEEN_LINES
        if not bar.disable:
            bar.n = done
            bar.set_description_str(text)
        elif lines and is_due and not quiet:
            print(f"[{done:4.0%}] {text}", file=sys.stderr, flush=True)
            last_text = doing
            last_time = time.monotonic()

    with tqdm(total=1, bar_format=BAR, leave=False, disable=quiet or None) as bar:
        yield show


@contextmanager
def _shared(name: str, change: Callable[[ExitStack], Any]) -> Iterator[None]:
    """Make a change to the whole process for as long as any thread is within this block.

    A plain context manager restores what it saw on entry. Where two runs overlap, that is the
    other's change. So the first to enter makes the change, and the last to leave undoes it.
    """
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
    """Silence Python's warnings within a block, safely even for runs in several threads."""
    return _shared(
        "warnings", lambda stack: stack.enter_context(warnings.catch_warnings(action="ignore"))
    )


def blas_threads(most: int) -> AbstractContextManager[None]:
    """Limit the threads of linear algebra within a block. A user's lower limit stays."""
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
    """Restore the operating system's handlers of signals, which a library can set behind Python's
    back."""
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
    """Hold back Ctrl-C until the end of a block, and then raise it with the message `done`."""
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
