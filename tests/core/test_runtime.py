"""The progress of a run, and stopping it."""

import signal
import threading

import numba
import numpy as np
import pytest

from aeq_odpfe.core import runtime
from aeq_odpfe.core.runtime import announce, in_parallel, running, with_progress


def test_loops_within_loops_tell_the_time_left(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(runtime.time, "monotonic", lambda: clock[0])
    shown = {}
    with running(progress=lambda _, text: shown.update({clock[0]: text})):
        announce(0.1, "Loading")
        for _ in with_progress("ab"):
            for _ in with_progress(range(5)):
                clock[0] += 30
        announce(0.2, "Saving")
    assert shown[0] == "Loading"
    assert shown[60] == "Loading (20% done, about 4 min left)"
    assert shown[240] == "Loading (80% done, about 60 s left)"
    assert shown[300] == "Saving"


def test_after_ctrl_c_no_thread_begins_another_item(eight_cores):
    begun = []
    has_stopped = threading.Event()

    def work(item):
        begun.append(item)
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        has_stopped.wait()

    with running(threads=3):
        with pytest.raises(KeyboardInterrupt):
            in_parallel(work, range(1000))
        has_stopped.set()
    assert len(begun) <= 3


def test_ctrl_c_within_a_kernel_is_a_keyboard_interrupt():
    @numba.njit(nogil=True)
    def slow(steps):
        total = np.zeros(1)
        for step in range(steps):
            total[0] += np.sin(step)
        return total, total

    slow(1)
    usual = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), running():
            signal.setitimer(signal.ITIMER_REAL, 0.05)
            slow(30_000_000)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, usual)
