"""The one guard on all outputs: none may replace what a run reads or a saved estimate rests on.

Files are compared by what they are on the disk, so that a link, another letter case or another way
to their folder makes no difference.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..core.errors import Finding, Findings, InputError, refusal
from ..core.files import check_target
from ..core.option_types import IN_MEMORY, as_flag, as_values, name_in_period
from ..core.options import OPTIONS, Settings, table, tables
from ..core.settings_file import MATRICES, NO_PATHS
from .folder import project_folder, scenario_folders
from .matrices import find_matrix
from .records import MATRICES as SAVED_MATRICES
from .records import TABLES, saved_estimates

SUFFIXES = {
    "report": (".html", ".htm"),
    "workbook": (".xlsx",),
    "layers": (".gpkg",),
    "reading": (".csv",),
    "path_flows": (".csv", ".parquet"),
    "output": (".csv", ".gpkg"),
}
OF_TABLES = {key for key, option in OPTIONS.items() if option.parse in (table, tables)}
OF_FIELDS = {key for key, option in OPTIONS.items() if option.metavar.endswith("FIELD")}
OF_FIELDS -= {"calibrate_times"}
OF_A_PROJECT = "*.sqlite", "parameters.yml", "matrices/*", "run/*.py"
OF_A_SHAPEFILE = ".shp", ".dbf", ".shx", ".prj", ".cpg"


@dataclass
class Sources:
    """What a run reads. The tables and the link fields are the project's, in lower case."""

    files: list[Path] = field(default_factory=list)
    tables: set[str] = field(default_factory=set)
    fields: set[str] = field(default_factory=set)

    @classmethod
    def of(
        cls, values: Mapping[str, Any], folder: Path | None, files: Iterable[Path] = ()
    ) -> "Sources":
        """Return these `files`, and all that is named by `values` as a settings file has them."""
        sources = cls(files=list(files))
        periods = [str(period["name"]) for period in values.get("periods", ())]
        for key, name in _names_in(values):
            kind, _, rest = name.lower().partition(":")
            if key in OF_FIELDS or (key in OF_TABLES and kind == "links"):
                sources.fields.add(re.sub("^links:|_(ab|ba)$", "", name.lower()))
            elif (key in OF_TABLES and kind == "project") or (key, kind) == ("costs", "result"):
                sources.tables.add(rest)
            elif key in OF_TABLES and not name.startswith(NO_PATHS):
                sources.files.append(_file_of(name))
            elif key in (*MATRICES, "with") and folder and name != IN_MEMORY:
                for each in name, *(name_in_period(name, period) for period in periods):
                    with suppress(InputError):
                        sources.files.append(find_matrix(folder, each)[1])
        sources.files = list(dict.fromkeys(sources.files))
        return sources


def _names_in(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Yield each text of the settings with its option, also from classes, periods and tables."""
    if isinstance(value, Mapping):
        for own_key, own in value.items():
            yield from _names_in(own, key if own_key == "file" else own_key)
    elif isinstance(value, list | tuple):
        for own in value:
            yield from _names_in(own, key)
    elif isinstance(value, str):
        yield key, value


def _file_of(name: str) -> Path:
    """Return it without the sheet or the layer that its name may end in."""
    has_part = "#" in name and not os.path.exists(name)  # noqa: PTH110  (which never raises)
    return Path(name.rpartition("#")[0] if has_part else name).absolute()


def _identity(file: Path) -> object:
    with suppress(OSError, ValueError):
        status = file.stat()
        if status.st_ino:  # which some network drives lack
            return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(file))


class Guard:
    """It knows whose input each file, table and link field is."""

    def __init__(self, folder: Path | None, sources: Sources, name: str | None = None) -> None:
        """`name` is that of the result to be saved, which may replace its own earlier parts."""
        self._folder = folder
        scenarios = scenario_folders(folder).values() if folder else ()
        self._of_project = [
            file for each in scenarios for part in OF_A_PROJECT for file in each.glob(part)
        ]
        self.files = list(self._of_project)  # all that it keeps
        self._owners: dict[tuple[str, object], str] = {}
        self.estimates = saved_estimates(folder) if folder else {}
        for scenario in scenarios:
            with suppress(InputError):  # another scenario may be broken
                self._keep_estimates(scenario, name)
        self._keep(sources, "an input of this run, which is never replaced")

    def _keep_estimates(self, scenario: Path, replaced: str | None) -> None:
        is_here = _identity(scenario) == _identity(self._folder or scenario)
        for name, record in (self.estimates if is_here else saved_estimates(scenario)).items():
            sources = Sources.of(record["settings"], scenario)
            if name != replaced and (calibration := record["summary"].get("calibration")):
                sources.fields.update(calibration["fields"])
            why = f"needed by the estimate '{name}', and is not replaced while that has its matrix"
            self._keep(sources if is_here else Sources(files=sources.files), why)

    def _keep(self, sources: Sources, why: str) -> None:
        shapefiles = [file for file in sources.files if file.suffix.lower() in OF_A_SHAPEFILE]
        parts = [file.with_suffix(suffix) for file in shapefiles for suffix in OF_A_SHAPEFILE]
        self.files += [*sources.files, *parts]
        self._owners |= {("file", _identity(file)): why for file in [*sources.files, *parts]}
        self._owners |= {("table", name): why for name in sources.tables}
        self._owners |= {("link field", name): why for name in sources.fields}

    def refuse(self, kind: str, name: Path | str) -> None:
        """Refuse to replace this "file", "table" or "link field", if it is an input."""
        key = _identity(name) if isinstance(name, Path) else name.lower()
        if why := self._owners.get((kind, key)):
            message = f"The {kind} {name} is {why}. Choose another name."
            raise refusal("replaces_input", message, ids=[str(name)])

    def check_file(self, file: Path, overwrite: bool) -> None:
        """Refuse a report or an export that could not be written, or may not be."""
        self.refuse("file", file)
        if _identity(file) in map(_identity, self._of_project):
            message = f"The file {file} is a part of the project. Choose another name."
            raise refusal("replaces_input", message, ids=[str(file)])
        check_target(file, overwrite)

    def check_files(self, values: Mapping[str, Any], overwrite: bool, findings: Findings) -> None:
        """Check each file that these options name as an output."""
        outputs = {key: Path(values[key]) for key in SUFFIXES if values.get(key)}
        options: dict[object, str] = {}
        for key, file in outputs.items():
            with findings.collecting():
                if file.suffix.lower() not in SUFFIXES[key]:
                    message = f"The name of {file} must end in {' or '.join(SUFFIXES[key])}."
                    raise refusal("wrong_suffix", message)
                self.check_file(file, overwrite)
                if (first := options.setdefault(_identity(file), key)) != key:
                    message = (
                        f"{as_flag(first)} and {as_flag(key)} both write {file}. Give each its own."
                    )
                    raise refusal("same_output", message)


def clashes(jobs: Sequence[Settings], settings_file: Path) -> Iterator[Finding]:
    """Yield what a job would replace of the settings file, or of what another reads or writes."""
    readers: dict[tuple[object, ...], set[int]] = defaultdict(set)
    readers["file", _identity(settings_file)].add(-1)
    writers = defaultdict(list)
    for number, job in enumerate(jobs):
        with suppress(InputError):  # that job is refused by itself, and the others run
            folder = project_folder(job.project, job.scenario)
            sources = Sources.of(as_values(job), folder) if len(jobs) > 1 else Sources()
            for key in _keys(folder, sources):
                readers[key].add(number)
            for name, outputs in _outputs_of(job, folder):
                writers[next(_keys(folder, outputs))].append((number, name))
    for key, ((number, name), *others) in writers.items():
        if any(other != number for other, _ in others):
            yield Finding(
                "same_output", f"several jobs write '{name}'. Give each its own.", ids=[name]
            )
        elif readers[key] - {number}:
            message = (
                f"'{name}' is an input of its jobs, which is never replaced. Choose another name."
            )
            yield Finding("replaces_input", message, ids=[name])


def _keys(folder: Path, sources: Sources) -> Iterator[tuple[object, ...]]:
    yield from (("file", _identity(file)) for file in sources.files)
    yield from (("table", _identity(folder), name) for name in sources.tables)
    yield from (("link field", _identity(folder), name) for name in sources.fields)


def _outputs_of(job: Settings, folder: Path) -> Iterator[tuple[str, Sources]]:
    """Yield each thing that it writes, under the name that the user gave."""
    for file in filter(None, (getattr(job, key, None) for key in SUFFIXES)):
        yield file, Sources(files=[Path(file)])
    endings = ["", *(f"_{period.name}" for period in job.periods)]
    for ending in endings if job.calibrate_times else ():
        yield str(job.calibrate_times), Sources(fields={f"{job.calibrate_times}{ending}".lower()})
    for name in (f"{job.name}{ending}" for ending in endings if job.name):
        for suffix in SAVED_MATRICES:
            yield name, Sources(files=[folder / "matrices" / f"{name}{suffix}.omx"])
        for suffix in TABLES:
            yield name, Sources(tables={(name + suffix).lower()})
