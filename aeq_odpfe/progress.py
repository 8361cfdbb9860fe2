"""Showing the progress of a run on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[float, str], None]  # the share of the run that is done, and what is going on


@contextmanager
def showing_progress(quiet: bool = False, *, lines: bool = False) -> Iterator[Progress]:
    """A bar in a terminal. Elsewhere, if `lines`, a line now and then, which QGIS reads."""
    from tqdm import tqdm

    last, layout = ("", 0.0), "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"

    def show(done: float, text: str) -> None:
        nonlocal last
        if not bar.disable:
            bar.n = done
            bar.set_description_str(text)
        elif lines and not quiet and (text != last[0] or time.monotonic() > last[1] + 5):
            print(f"[{done:4.0%}] {text}", file=sys.stderr, flush=True)
            last = text, time.monotonic()

    with tqdm(total=1, bar_format=layout, leave=False, disable=quiet or None) as bar:
        yield show
