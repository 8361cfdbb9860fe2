"""Reading a matrix by its name, whether it is a file of the project or a table."""

from dataclasses import replace
from pathlib import Path

from ..core.arrays import Array
from ..core.errors import Finding, Findings, InputError, first_few, refusal
from ..core.option_types import own_options
from ..core.options import Settings
from ..project.matrices import find_matrix, is_matrix_file, read_matrix_file
from ..project.matrix import Matrix, centroids_in, matrix_of
from .trip_list import read_trip_list


def read_matrix(
    folder: Path,
    name: str,
    centroids: Array,
    settings: Settings,
    findings: Findings,
    any_zones: bool = False,
) -> Matrix:
    """`name` is that of a matrix of the project; or else of a file in its folder of matrices; or
    else the path of a matrix or of a list of trips. With `any_zones` it may be of another year."""
    settings = settings.for_table(name, without=("where", "count_factor"))
    own = own_options(name)
    name, file = find_matrix(folder, str(name))
    if not is_matrix_file(file):
        stored = read_trip_list(name, file, centroids, settings, findings, any_zones)
    elif idle := sorted(own.keys() - {"factor"}):
        raise refusal(
            "idle_option",
            f"Matrix '{name}' is no list of trips, so its {first_few(idle)} cannot apply. Leave "
            "that out, and any --matrix-where. --core chooses among its cores.",
            ids=idle,
        )
    else:
        stored = read_matrix_file(file, settings.max_memory)
    if settings.count_factor:
        cores = {core: settings.count_factor * trips for core, trips in stored.cores.items()}
        stored = replace(stored, cores=cores)
    if any_zones:
        centroids = centroids_in(stored, centroids)
    return matrix_of(name, file, stored, centroids, settings.lookup, findings)


def read_other_matrix(
    folder: Path,
    name: str,
    centroids: Array,
    settings: Settings,
    any_zones: bool = False,
    warnings: list[Finding] | None = None,
) -> Matrix:
    """Read one that goes with the prior. It need not have the lookup that is named for that."""

    def read(lookup: str | None) -> Matrix:
        findings = Findings(warnings=[] if warnings is None else warnings)
        by_lookup = replace(settings, lookup=lookup)
        matrix = read_matrix(folder, name, centroids, by_lookup, findings, any_zones)
        findings.stop_on_errors()
        return matrix

    try:
        return read(lookup=None)
    except InputError:
        if not settings.lookup:
            raise
    return read(settings.lookup)
