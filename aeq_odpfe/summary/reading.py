"""The account of each table in a few lines, in which a misreading shows."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..core.arrays import Array
from ..core.errors import first_few, plural
from ..core.network import Model
from ..read.account import Account, as_ranges, whereabouts
from ..read.entries import ALL_CLASSES, Entry, number_text
from ..read.inputs import Inputs
from ..read.values import header_key
from .keys import TableReading

EXAMPLES = 4
MOST_RANGES = 3


def reading_summary(inputs: Inputs) -> list[TableReading]:
    return [
        TableReading(
            file=account.file,
            rows=sum(account.rows.values()),
            fates=account.rows,
            observations=len(account.entries),
            lines=[
                _columns_line(account),
                *_left_out_lines(account),
                *_example_lines(_examples(account.entries), inputs.model),
            ],
        )
        for account in inputs.accounts
    ]


def _columns_line(account: Account) -> str:
    read = [
        name if header_key(name) == header_key(ours) else f"{name} as {ours}"
        for name, ours in account.columns.items()
        if ours
    ]
    unread = [name for name, ours in account.columns.items() if not ours]
    header = f"Header in line {account.header_row}. " if (account.header_row or 0) > 1 else ""
    return (
        f"{header}Columns read: {first_few(read, 16)}"
        + f". Not read: {first_few(unread)}" * bool(unread)
    )


def _left_out_lines(account: Account) -> Iterator[str]:
    for fate, reason, rows in account.left_out:
        yield f"{fate.capitalize()}: {_rows_text(rows)}" + f" ({reason})" * bool(reason)


def _rows_text(rows: Sequence[int] | Array) -> str:
    return f"{plural('row', len(rows))} {as_ranges(rows, MOST_RANGES)}"


def _examples(entries: list[Entry]) -> list[Entry]:
    """The first two, which are often the two ways of one site, and others from all over."""
    others = np.linspace(0, len(entries) - 1, EXAMPLES - 1).astype(int)[1:].tolist()
    return [entries[number] for number in sorted({0, 1, *others}) if 0 <= number < len(entries)]


def _example_lines(entries: list[Entry], model: Model) -> Iterator[str]:
    for entry, where in zip(entries, whereabouts(entries, model), strict=True):
        measured = entry.measured
        site = entry.site if entry.kind == "link" else f"{entry.kind} {entry.site}"
        classes = "" if measured.classes == ALL_CLASSES else measured.classes
        result = ", ".join(filter(None, [site, where, classes, measured.periods]))
        yield (
            f"From {_rows_text(measured.trace.rows)}: {measured.trace.as_written}; "
            f"{measured.trace.steps} => {result}: {number_text(measured.count)}"
        )


def priors_lines(model: Model) -> Iterator[str]:
    """With a cell of each, which shows a matrix that was read the wrong way round."""
    zones = model.network.zones
    for users in model.classes:
        origin, destination = np.unravel_index(users.prior.argmax(), users.prior.shape)
        period = f" in {model.periods[users.period].name}" if model.periods else ""
        yield (
            f"Prior '{users.core}'{period}: {users.prior.sum():,.0f} trips among {len(zones):,} "
            f"zones; most from {zones[origin]} to {zones[destination]}, {users.prior.max():,.1f}"
        )
