"""Finding a matrix by its name in a project, and reading it."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..core.errors import InputError, did_you_mean, refusal
from .matrix import StoredMatrix, explaining_matrix
from .omx import is_our_file, omx_core_names, read_omx
from .versions import MATRIX_READERS, store_of

MATRIX_SUFFIXES = ".omx", *MATRIX_READERS


def matrix_files(folder: Path) -> dict[str, Path]:
    return store_of(folder).matrix_files()


def unregistered_files(folder: Path) -> list[Path]:
    recorded = set(matrix_files(folder).values())
    return [file for file in _files_in_folder(folder) if file not in recorded]


def _files_in_folder(folder: Path) -> list[Path]:
    """OMX before AEM."""
    files = sorted((folder / "matrices").glob("*"))
    return [file for suffix in MATRIX_SUFFIXES for file in files if file.suffix.lower() == suffix]


def has_matrix(folder: Path, name: str) -> bool:
    with suppress(InputError):
        return bool(find_matrix(folder, name))
    return False


def find_matrix(folder: Path, name: str) -> tuple[str, Path]:
    """The name by which the matrix is found again, and its file."""
    files = matrix_files(folder)
    matches = (
        [name] if name in files else [known for known in files if known.lower() == name.lower()]
    )
    former = {old.lower(): new for old, new in store_of(folder).former_names().items()}
    meant = former.get(name.lower(), "")
    if matches and meant in files and meant != matches[0] and not is_our_file(files[matches[0]]):
        raise refusal(
            "ambiguous_matrix",
            f"'{name}' meant {files[meant].name} before AequilibraE upgraded the project, and "
            f"there is a file {files[matches[0]].name} too. Give the name of the file that you "
            "mean.",
        )
    if matches:
        if not files[matches[0]].is_file():
            raise refusal(
                "matrix_file_missing",
                f"The file of matrix '{name}' is missing. Restore {files[matches[0]]}.",
            )
        return matches[0], files[matches[0]]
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


def file_holding(folder: Path, wanted: StoredMatrix) -> Path | None:
    """A matrix in memory does not say where it was loaded from, but its trips do."""
    for file in matrix_files(folder).values():
        with suppress(InputError):
            if set(wanted.cores) <= set(core_names(file)):
                cores = read_matrix_file(file).cores
                if all(np.array_equal(cores[core], own) for core, own in wanted.cores.items()):
                    return file
    return None


def is_matrix_file(file: Path) -> bool:
    import h5py

    return file.suffix.lower() in MATRIX_SUFFIXES or h5py.is_hdf5(file)


def read_matrix_file(file: Path, max_memory: float | None = None) -> StoredMatrix:
    with explaining_matrix(file):
        return MATRIX_READERS.get(file.suffix.lower(), read_omx)(file, max_memory)


def core_names(file: Path) -> list[str]:
    if file.suffix.lower() in MATRIX_READERS:
        return list(read_matrix_file(file).cores)
    with explaining_matrix(file):
        return omx_core_names(file)
