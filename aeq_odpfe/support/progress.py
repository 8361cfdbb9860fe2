"""Showing the progress of a run on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[float, str], None]  # the share of the run that is done, and what is going on
BAR = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"
SECONDS_BETWEEN_LINES = 5


@contextmanager
def showing_progress(quiet: bool = False, *, lines: bool = False) -> Iterator[Progress]:
    """A bar in a terminal. Elsewhere, if `lines`, a line now and then, which QGIS reads."""
    from tqdm import tqdm

    last_text = ""
    last_time = 0.0

    def show(done: float, text: str) -> None:
        nonlocal last_text, last_time
        is_due = text != last_text or time.monotonic() > last_time + SECONDS_BETWEEN_LINES
        if not bar.disable:
            bar.n = done
            bar.set_description_str(text)
        elif lines and is_due and not quiet:
            print(f"[{done:4.0%}] {text}", file=sys.stderr, flush=True)
            last_text = text
            last_time = time.monotonic()

    with tqdm(total=1, bar_format=BAR, leave=False, disable=quiet or None) as bar:
        yield show
