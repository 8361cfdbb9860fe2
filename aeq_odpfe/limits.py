"""Size limits, set well above real use, and the memory that a run needs."""

from pathlib import Path

from .errors import InputError

MAX_ZONES = 10_000
MAX_OBSERVATIONS = 20_000
MAX_FILE_BYTES = 200_000_000
MAX_TABLE_ROWS = 500_000
MAX_SETTINGS_BYTES = 1_000_000
BYTES_PER_PATH_ARC = 100  # in the decoupled method, with all its copies


def refuse_if_over(
    name: object, size: int, limit: int = MAX_TABLE_ROWS, unit: str = "rows"
) -> None:
    if size > limit:
        raise InputError(
            f"{name} has {size:,} {unit}, and the limit is {limit:,}. Reduce it to one row for "
            "each observation of the modelled period."
        )


def bytes_needed(
    zones: int, cores: int, cells: int = 0, hops: float = 0, observations: int = 0
) -> float:
    """An upper estimate, fitted to the peaks in docs/performance.md. `hops` is the number of
    links on the cells' shortest paths, summed."""
    square = (observations + 2000 + zones * cores) ** 2 if observations else 0
    return 5e8 + 130 * zones**2 * cores + 600 * cells + 25 * hops + 50 * square


def spare_bytes(needed: float, max_gb: float | None, what: str) -> float:
    """Refuses the run if there are none."""
    allowed = max_gb * 1e9 if max_gb else _available()
    if needed > allowed:
        raise InputError(
            f"This run needs about {needed / 1e9:.1f} GB of memory for {what}, and has "
            f"{allowed / 1e9:.1f} GB. Use fewer classes, cells or counts, or a larger machine. "
            "--max-memory sets the limit."
        )
    return allowed - needed


def _available() -> float:
    import psutil

    free = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    try:  # a container may have less than its host
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free
