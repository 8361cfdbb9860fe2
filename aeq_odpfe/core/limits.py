"""Size limits, set well above real use, and the memory that a run needs."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .errors import refusal

MAX_ZONES = 10_000
MAX_OBSERVATIONS = 20_000
MAX_LISTED_CELLS = 5_000_000  # for path flows
MAX_FILE_BYTES = 200_000_000
MAX_TABLE_ROWS = 2_000_000
MAX_SHEET_CELLS = 30_000_000
QUICK_TABLE_BYTES = 500_000  # a larger table is not read once a refusal is certain
MAX_SETTINGS_BYTES = 1_000_000
SMALL_BLOCK = 3500  # the rows of K that are factorised at once: see misfit_covariance.py
LARGE_BLOCK = 12_000
BYTES_PER_PATH_ARC = 100  # in the decoupled method, with all its copies


def refuse_if_over(
    name: object, size: int, limit: int = MAX_TABLE_ROWS, unit: str = "rows"
) -> None:
    """Refuse a table or a file whose size is over its limit."""
    if size > limit:
        raise refusal(
            "too_large",
            f"{name} has {size:,} {unit}, and the limit is {limit:,}. Cut it down to the "
            "sites and the period that are modelled.",
        )


def refuse_long_path_list(cells: int, hops: float, spare: float) -> None:
    """Refuse to list the path flows if they would be too many, or need more than `spare` bytes.

    Each cell has at least one path, and `hops` is the number of links on all their shortest paths.
    """
    needed = 400 * cells + 35 * hops
    if cells > MAX_LISTED_CELLS:
        fault = f"and the limit is {MAX_LISTED_CELLS:,}"
    elif needed > spare:
        fault = f"which takes about {needed / 1e9:.1f} GB more, where {spare / 1e9:.1f} GB are left"
    else:
        return
    raise refusal(
        "too_many_paths",
        f"The path flows would list {cells:,} paths or more, {fault}. Leave out "
        "--path-flows: the matrix and the link flows do not need them.",
    )


@dataclass(frozen=True)
class Size:
    """All that is known of a run's size before any route is searched."""

    zones: int
    classes: int
    cells: int
    nodes: int
    turns: int  # whose volumes are wanted
    routings: int  # groups of classes that route alike
    periods: int  # the classes, cells and routings are those of them all
    observations: int
    standard_errors: bool


def bytes_needed(size: Size) -> float:
    """Return an upper estimate of a run's memory, fitted to the peaks in docs/performance.md."""
    needed = 4e8 + 40 * size.zones**2 * size.classes + 200 * size.cells
    if size.periods > 1:  # for the cells of the whole day, and each period's share of K
        needed += (60 + 4 * size.periods) * size.cells + 2e7 * size.periods
    needed += 35 * size.zones * size.nodes * size.routings
    needed += 85 * size.observations * min(size.observations + 700, SMALL_BLOCK)
    if size.observations > SMALL_BLOCK:
        needed += 12 * size.observations * min(size.observations, LARGE_BLOCK)
    needed += 5000 * size.turns * (size.classes + 1)
    if size.standard_errors:
        needed += min(5e8, 5000 * size.cells) + 80 * size.cells + 30 * size.observations**2
    return needed


def bytes_for_forecast(size: Size, arcs: int, networks: int) -> float:
    """Return an upper estimate of a forecast's memory. Its `networks`, none larger than this, are
    loaded one at a time, but each one's trips and random loadings are kept until the end."""
    kept = 100 * size.cells + (16 * size.zones**2 + 1500 * (arcs + size.turns)) * size.classes
    loadings = _bytes_for_loadings(arcs * size.classes, size.zones, size.nodes * size.routings)
    return bytes_needed(size) + loadings + (networks - 1) * kept


def _bytes_for_loadings(arcs: int, zones: int, nodes: int) -> float:
    return 10_000 * arcs + 85 * zones * nodes


def require_room_for_loadings(spare: float, arcs: int, zones: int, nodes: int) -> None:
    """Refuse a run whose routes have turned out wrong, if their errors need over `spare` bytes.

    `arcs` are counted once for each class, and `nodes` for each group of classes that route alike.
    """
    if (needed := _bytes_for_loadings(arcs, zones, nodes)) > spare:
        raise refusal(
            "out_of_memory",
            f"The counts show wrong routes, which take about {needed / 1e9:.1f} GB more memory, "
            f"where {spare / 1e9:.1f} GB are left. Use fewer classes or zones, or a larger "
            "machine. --max-memory sets the limit.",
        )


def spare_bytes(needed: float, max_gb: float | None, what: str) -> float:
    """Return the memory that is left beyond the bytes `needed` for `what`, or refuse the run.

    The limit is `max_gb` gigabytes if that is given, and else what the machine has free.
    """
    allowed = max_gb * 1e9 if max_gb else _available()
    if needed > allowed:
        raise refusal(
            "out_of_memory",
            f"This run needs about {needed / 1e9:.1f} GB of memory for {what}, and has "
            f"{allowed / 1e9:.1f} GB. Use fewer classes, cells or counts, or a larger machine. "
            "--max-memory sets the limit.",
        )
    return allowed - needed


def _available() -> float:
    """Return the bytes that this process may use: the free memory, within a container's or job's
    limit."""
    import psutil

    free = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    by_processor = _slurm_number("MEM_PER_CPU") * _slurm_number("CPUS_ON_NODE")
    mebibytes = _slurm_number("MEM_PER_NODE") or by_processor  # 0 for all that the node has
    limits = [mebibytes * 2**20] if mebibytes else []
    for file in _limits_of_control_groups():
        with suppress(OSError, ValueError):  # it may be missing, or say "max"
            limits.append(int(file.read_text()))
    return float(min([free, *limits]))


def _slurm_number(name: str) -> int:
    """Return a number that the Slurm scheduler has put in the environment, or 0 if it has not."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdigit() else 0


def _limits_of_control_groups() -> Iterator[Path]:
    """Yield the files in which Linux may state a limit on this process's memory.

    A container, a Slurm job or a systemd unit may have less than its host. The limit can stand on
    the process's control group or on any above it, in either version of those groups.
    """
    lines = ["0::/", "0:memory:/"]
    with suppress(OSError):
        lines += Path("/proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        group = Path(path.strip("/"))
        for folder in group, *group.parents:
            if not controllers:
                yield Path("/sys/fs/cgroup", folder, "memory.max")
            elif "memory" in controllers.split(","):
                yield Path("/sys/fs/cgroup/memory", folder, "memory.limit_in_bytes")
