"""The one guard on all outputs: none may replace what a run reads, what a saved estimate rests on,
or anything else of the user's.

Files are compared by what they are on the disk, so that a link, another letter case or another way
to their folder makes no difference.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..core.errors import Finding, Findings, InputError, refusal
from ..core.files import check_target
from ..core.forecast_options import FORECAST_OPTIONS, ForecastSettings
from ..core.option_types import IN_MEMORY, as_flag, as_values, name_in_period
from ..core.options import OPTIONS, Settings, table, tables
from ..core.settings_file import MATRICES, NO_PATHS
from .folder import project_folder, scenario_folders
from .matrices import find_matrix
from .records import (
    GRAVITY_FILE,
    OF_GRAVITY,
    TABLES,
    ResultParts,
    awkward_name,
    parts_of,
    saved_estimates,
)
from .records import MATRICES as SAVED_MATRICES
from .versions import store_of

# The options that name files to write, and what each file may end in.
SUFFIXES = {
    "report": (".html", ".htm"),
    "workbook": (".xlsx",),
    "layers": (".gpkg",),
    "reading": (".csv",),
    "path_flows": (".csv", ".parquet"),
    "output": (".csv", ".gpkg"),
}
# The options that name tables, and those that name link fields to read.
OF_TABLES = {key for key, of in (OPTIONS | FORECAST_OPTIONS).items() if of.parse in (table, tables)}
OF_FIELDS = {key for key, option in OPTIONS.items() if option.metavar.endswith("FIELD")}
OF_FIELDS -= {"calibrate_times"}
PROJECT_FILES = "*.sqlite", "parameters.yml", "matrices/*", "run/*.py"
SHAPEFILE_SUFFIXES = ".shp", ".dbf", ".shx", ".prj", ".cpg"

Key = tuple[object, ...]  # tells one file, table or link field from all others


@dataclass
class Sources:
    """The files, project tables and link fields that a run reads, with the last two in lower
    case."""

    files: list[Path] = field(default_factory=list)
    tables: set[str] = field(default_factory=set)
    fields: set[str] = field(default_factory=set)

    @classmethod
    def of(
        cls, values: Mapping[str, Any], folder: Path | None, files: Iterable[Path] = ()
    ) -> "Sources":
        """Return all that the options in `values` name as inputs, and these further `files`."""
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

    def keys(self, folder: Path | None) -> Iterator[Key]:
        """Yield a key for each input. The tables and fields are those of the project in
        `folder`."""
        yield from (_key(folder, "file", file) for file in self.files)
        yield from (_key(folder, "table", name) for name in self.tables)
        yield from (_key(folder, "link field", name) for name in self.fields)


class Guard:
    """Refuses outputs that would replace an input of this run or of any saved estimate."""

    def __init__(self, folder: Path | None, sources: Sources, name: str | None = None) -> None:
        """Gather this run's `sources` and those of all saved estimates. `name` is the result to be
        saved, which may replace the calibrated times of an earlier result of that name."""
        self._folder = folder
        scenarios = scenario_folders(folder).values() if folder else ()
        self._project_files = [
            file for each in scenarios for part in PROJECT_FILES for file in each.glob(part)
        ]
        self.files = list(self._project_files)  # all that no output may replace
        self._reasons: dict[Key, str] = {}  # why each input is kept
        self.estimates = saved_estimates(folder) if folder else {}
        for scenario in scenarios:
            with suppress(InputError):  # another scenario may be broken
                self._keep_estimates(scenario, name)
        self._keep(folder, sources, "an input of this run, which is never replaced")

    def _keep_estimates(self, scenario: Path, replaced: str | None) -> None:
        """Protect the inputs and the calibrated times of every estimate that a scenario has."""
        is_here = _identity(scenario) == _identity(self._folder or scenario)
        for name, record in (self.estimates if is_here else saved_estimates(scenario)).items():
            sources = Sources.of(record["settings"], scenario)
            if name != replaced and (calibration := record["summary"].get("calibration")):
                sources.fields.update(calibration["fields"])
            if (parent := record["settings"].get("update", name)) != name:
                sources.tables.add(f"{parent}_counts".lower())
            why = f"needed by the estimate '{name}', and is not replaced while that has its matrix"
            self._keep(scenario, sources, why)

    def _keep(self, folder: Path | None, sources: Sources, why: str) -> None:
        shapefiles = [file for file in sources.files if file.suffix.lower() in SHAPEFILE_SUFFIXES]
        parts = [file.with_suffix(suffix) for file in shapefiles for suffix in SHAPEFILE_SUFFIXES]
        sources = replace(sources, files=sources.files + parts)
        self.files += sources.files
        self._reasons |= dict.fromkeys(sources.keys(folder), why)

    def check_outputs(
        self,
        options: Settings | ForecastSettings,
        periods: Sequence[str],
        others: Sequence[str],
        findings: Findings,
    ) -> None:
        """Note now, before the computing, whatever saving would refuse of a run's files and its
        result's name. `periods` and `others` are as `parts_of` takes them."""
        self.check_files(vars(options), options.overwrite, findings)
        if options.name and self._folder:
            findings.warnings += awkward_name(options.name)
            with findings.collecting():
                store = store_of(self._folder)
                with store.connected() as db:
                    parts = parts_of(store, db, options.name, periods, others)
                self.check_name(options.name, parts, options.overwrite)
                if OF_GRAVITY.keys() & others:
                    self.check_file(self._folder / (options.name + GRAVITY_FILE), options.overwrite)

    def check_name(self, name: str, parts: ResultParts, overwrite: bool) -> None:
        """Refuse a result's name unless all its parts are free. With `overwrite`, the parts of an
        earlier result of exactly that name count as free, unless they are inputs."""
        for obstacle in parts.in_the_way:
            if obstacle.file:
                self.refuse_input("file", obstacle.file)
        for part in parts.tables:
            self.refuse_input("table", part)
        for obstacle in parts.in_the_way:
            if not obstacle.is_ours:
                raise refusal(
                    "name_in_the_way",
                    f"The project's {obstacle.what} is in the way of '{name}', and only an earlier "
                    "estimate of exactly that name can be replaced. Choose another name.",
                )
        if parts.in_the_way and not overwrite:
            raise refusal(
                "name_taken",
                f"The project already has the {parts.in_the_way[0].what}. Choose another name, or "
                "give --overwrite.",
            )

    def refuse_input(self, kind: str, name: Path | str) -> None:
        """Refuse to replace a "file", "table" or "link field" that is an input."""
        if why := self._reasons.get(_key(self._folder, kind, name)):
            message = f"The {kind} {name} is {why}. Choose another name."
            raise refusal("replaces_input", message, ids=[str(name)])

    def check_file(self, file: Path, overwrite: bool) -> None:
        """Refuse a report or an export that could not be written, or may not be."""
        self.refuse_input("file", file)
        if _identity(file) in map(_identity, self._project_files):
            message = f"The file {file} is a part of the project. Choose another name."
            raise refusal("replaces_input", message, ids=[str(file)])
        check_target(file, overwrite)

    def check_files(self, values: Mapping[str, Any], overwrite: bool, findings: Findings) -> None:
        """Note the faults of each file that the options in `values` name as an output."""
        outputs = {key: Path(values[key]) for key in SUFFIXES if values.get(key)}
        options: dict[object, str] = {}
        for key, file in outputs.items():
            with findings.collecting():
                if file.suffix.lower() not in SUFFIXES[key]:
                    message = f"The name of {file} must end in {' or '.join(SUFFIXES[key])}."
                    raise refusal("wrong_suffix", message)
                self.check_file(file, overwrite)
                if (first := options.setdefault(_identity(file), key)) != key:
                    flags = f"{as_flag(first)} and {as_flag(key)}"
                    raise refusal("same_output", f"{flags} both write {file}. Give each its own.")


def clashes(jobs: Sequence[Settings], settings_file: Path) -> Iterator[Finding]:
    """Yield a refusal wherever a job of a batch would replace the settings file, or anything that
    another job reads or writes."""
    readers: dict[Key, set[int]] = defaultdict(set)
    readers[_key(None, "file", settings_file)].add(-1)
    writers = defaultdict(list)
    for number, job in enumerate(jobs):
        with suppress(InputError):  # that job is refused by itself, and the others run
            folder = project_folder(job.project, job.scenario)
            sources = Sources.of(as_values(job), folder) if len(jobs) > 1 else Sources()
            for key in sources.keys(folder):
                readers[key].add(number)
            for given, kind, name in _outputs_of(job, folder):
                writers[_key(folder, kind, name)].append((number, given))
    for key, ((number, name), *others) in writers.items():
        if any(other != number for other, _ in others):
            message = f"several jobs write '{name}'. Give each its own."
            yield Finding("same_output", message, ids=[name])
        elif readers[key] - {number}:
            fault = f"'{name}' is an input of its jobs, which is never replaced."
            yield Finding("replaces_input", f"{fault} Choose another name.", ids=[name])


def _outputs_of(job: Settings, folder: Path) -> Iterator[tuple[str, str, Path | str]]:
    """Yield each output of a job as the name that the user gave, its kind and its full name."""
    for file in filter(None, (getattr(job, key, None) for key in SUFFIXES)):
        yield file, "file", Path(file)
    for ending in "", *(f"_{period.name}" for period in job.periods):
        if job.calibrate_times:
            yield job.calibrate_times, "link field", job.calibrate_times + ending
        if job.name:
            name = job.name + ending
            for suffix in SAVED_MATRICES:
                yield name, "file", folder / "matrices" / f"{name}{suffix}.omx"
            for suffix in TABLES:
                yield name, "table", name + suffix


def _names_in(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Yield each text in the settings with its option, also from classes, periods and tables."""
    if isinstance(value, Mapping):
        for inner_key, inner in value.items():
            yield from _names_in(inner, key if inner_key == "file" else inner_key)
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _names_in(inner, key)
    elif isinstance(value, str):
        yield key, value


def _file_of(name: str) -> Path:
    """Return the path of a table's file, without the #sheet or #layer that its name may end in."""
    has_part = "#" in name and not os.path.exists(name)  # noqa: PTH110  (which never raises)
    return Path(name.rpartition("#")[0] if has_part else name).absolute()


def _key(folder: Path | None, kind: str, name: Path | str) -> Key:
    """Return the key of a file, or of a table or link field of the project in `folder`."""
    if isinstance(name, Path):
        return kind, _identity(name)
    return kind, folder and _identity(folder), name.lower()


def _identity(file: Path) -> object:
    """Return a value that is equal for all paths to one file, whether or not it exists yet."""
    with suppress(OSError, ValueError):
        status = file.stat()
        if status.st_ino:  # which some network drives lack
            return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(file))
