"""Finds the file of a matrix from the name that a user gives it."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..core.errors import InputError, did_you_mean, refusal
from .matrix import StoredMatrix
from .matrix_formats import MATRIX_SUFFIXES, core_names, is_our_file, read_matrix_file
from .versions import store_of


def find_matrix(folder: Path, name: str) -> tuple[str, Path]:
    """Return the name under which a matrix can be found again, and its file.

    `name` is tried as a matrix of the project, as a path, as a file in the project's folder of
    matrices, and last as the name that a matrix had before AequilibraE upgraded the project.
    """
    files = matrix_files(folder)
    in_any_case = (known for known in files if known.lower() == name.lower())
    match = name if name in files else next(in_any_case, None)
    former = {old.lower(): new for old, new in store_of(folder).former_names().items()}
    meant = former.get(name.lower(), "")
    if match and meant in files and meant != match and not is_our_file(files[match]):
        raise refusal(
            "ambiguous_matrix",
            f"'{name}' meant {files[meant].name} before AequilibraE upgraded the project, and "
            f"there is a file {files[match].name} too. Give the name of the file that you "
            "mean.",
        )
    if match:
        if not files[match].is_file():
            raise refusal(
                "matrix_file_missing",
                f"The file of matrix '{name}' is missing. Restore {files[match]}.",
            )
        return match, files[match]
    for path in name, name.rpartition("#")[0]:
        if os.path.isfile(path):  # noqa: PTH113  (which never raises)
            return str(Path(name).absolute()), Path(path).absolute()
    for file in _files_in_folder(folder):
        if name.lower() in (file.name.lower(), file.stem.lower()):
            return name, file
    if meant in files:
        return meant, files[meant]
    known = dict.fromkeys([*files, *(file.stem for file in unregistered_files(folder))])
    nor_file = ", nor is there such a file" if Path(name).suffix else ""
    raise refusal(
        "unknown_matrix",
        f"The project has no matrix '{name}'{nor_file}. {did_you_mean(name, known)}",
        ids=[name],
    )


def has_matrix(folder: Path, name: str) -> bool:
    """Return whether `find_matrix` finds a matrix of this name."""
    with suppress(InputError):
        return bool(find_matrix(folder, name))
    return False


def matrix_files(folder: Path) -> dict[str, Path]:
    """Return the file of each matrix that the project lists, by the matrix's name."""
    return store_of(folder).matrix_files()


def unregistered_files(folder: Path) -> list[Path]:
    """Return the matrix files that lie in the project's folder but that the project does not
    list."""
    recorded = set(matrix_files(folder).values())
    return [file for file in _files_in_folder(folder) if file not in recorded]


def _files_in_folder(folder: Path) -> list[Path]:
    """Return the files in the project's folder of matrices, with OMX before AEM."""
    files = sorted((folder / "matrices").glob("*"))
    return [file for suffix in MATRIX_SUFFIXES for file in files if file.suffix.lower() == suffix]


def file_holding(folder: Path, wanted: StoredMatrix) -> Path | None:
    """Return the project's matrix file that has exactly these cores' trips, if there is one. A
    matrix in memory does not say where it was loaded from."""
    for file in matrix_files(folder).values():
        with suppress(InputError):
            if set(wanted.cores) <= set(core_names(file)):
                cores = read_matrix_file(file).cores
                if all(np.array_equal(cores[core], wanted.cores[core]) for core in wanted.cores):
                    return file
    return None
