"""A matrix as a file holds it, before its zones are known."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from ..core.arrays import Array
from ..core.errors import InputError, refusal
from ..core.limits import MAX_ZONES, spare_bytes


@dataclass(frozen=True)
class StoredMatrix:
    size: int
    cores: dict[str, Array]  # NaN where a value is missing
    lookups: dict[str, Array]  # as they are stored
    axis_of: dict[str, int] = field(default_factory=dict)  # of a lookup for rows or columns alone
    missing_value: dict[str, float] = field(default_factory=dict)  # by core, as the file has it


@contextmanager
def explaining_matrix(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError) as error:
        raise refusal(
            "unreadable_matrix", f"{file} cannot be read: {error}. Export the matrix again."
        ) from error


def refuse_large_matrix(file: Path, zones: int, cores: int, max_memory: float | None) -> None:
    if zones > MAX_ZONES:
        raise refusal(
            "too_many_zones",
            f"{file} has {zones:,} zones, and the limit is {MAX_ZONES:,}. Merge some.",
        )
    spare_bytes(16 * int(zones) ** 2 * cores, max_memory, f"the cores of {file.name}")
