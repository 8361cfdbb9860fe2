"""Write what follows from the declarations of the options: python docs/options.py

That is the manual's page options.md, and the types of the Python keywords in
aeq_odpfe/interface/keywords.py, which editors can only read from a file.
"""

from itertools import groupby
from pathlib import Path

from aeq_odpfe.core.forecast_options import FORECAST_OPTIONS
from aeq_odpfe.core.option_types import as_flag, options_of, path
from aeq_odpfe.core.options import JOB, MODEL, OPTIONS, ClassSettings, PeriodSettings

INTRODUCTION = """# Options

<!-- docs/options.py writes this page. -->

These are the options of `aeq-odpfe estimate` and `aeq-odpfe check`. Each is also a key of
[the settings file](inputs.md#the-settings-file), with `_` in place of `-`. `aeq_odpfe.estimate`
takes those that your assignment does not settle, but for the files to write. Defaults are in
brackets.

The commands also take `--config FILE.yml` to read a settings file, `--json` to print
[one JSON object](results.md#json-and-exit-status), and `--quiet` to show no progress.

An option that would have no effect, such as `--tau` with the BPR function, is refused. In a
settings file it gets a warning, since one file may serve several jobs. Only `--counts`,
`--columns`, `--values`, `--where`, `--matrix-where` and `--scheme` may be given more than once.
"""
WITHOUT_A_FLAG = {"project": "PROJECT", "classes": "classes:", "periods": "periods:"}
KEYWORDS_FILE = Path(__file__).parents[1] / "aeq_odpfe" / "interface" / "keywords.py"
KEYWORDS_HEAD = '''"""The types of the public functions' keywords, for editors and type checkers.

`python docs/options.py` writes this file from the declarations in `core/options.py`.
"""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, Literal, TypeAlias, TypedDict

from pandas import DataFrame

FilePath: TypeAlias = str | PathLike[str]
WithOptions: TypeAlias = Mapping[str, Any]  # a `file`, and its own options for reading
TableSource: TypeAlias = FilePath | DataFrame | WithOptions
MatrixSource: TypeAlias = str | WithOptions
Tables: TypeAlias = TableSource | Sequence[TableSource]
Names: TypeAlias = str | Sequence[str]  # a list, or one text with commas between
'''
# Python's `estimate` and `compare` have these as arguments, or leave them to their result.
NOT_KEYWORDS = {"matrix", "counts", "name", "overwrite", "max_rmse"}
NOT_KEYWORDS |= {key for key, option in OPTIONS.items() if option.parse is path}


def row(*cells):
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def table(heading, options):
    yield f"## {heading}\n"
    yield row("Option", "Meaning")
    yield "|---|---|"
    for option in options:
        usage = WITHOUT_A_FLAG.get(option.name, f"{as_flag(option.name)} {option.metavar}")
        default = f" (`{option.default}`)" * bool(option.default)
        yield row(f"`{usage.strip()}`", f"{option.about[0].upper()}{option.about[1:]}{default}.")
    yield ""


def page():
    lines = [INTRODUCTION]
    for group, options in groupby(OPTIONS.values(), key=lambda option: option.group):
        lines += table(group, options)
    lines.append("## Classes and periods\n")
    for key, record in ("classes", ClassSettings), ("periods", PeriodSettings):
        keys = ", ".join(f"`{name}`" for name in options_of(record))
        lines.append(f"Each entry under `{key}:` may state {keys}.\n")
    lines += table("`aeq-odpfe forecast`", FORECAST_OPTIONS.values())
    return "\n".join(lines)


def typed_dict(name, about, options, bases="TypedDict"):
    lines = [f"class {name}({bases}, total=False):", f'    """The keywords {about}."""']
    lines += [""] * bool(options)
    lines += [f"    {each.name}: {each.parse.accepts} | None".replace("'", '"') for each in options]
    return "\n".join(lines) + "\n"


def keywords():
    usable = [option for option in OPTIONS.values() if option.name not in NOT_KEYWORDS]
    settled = [option for option in usable if option.group in (JOB, MODEL)]
    settled = [option for option in settled if option.in_compare]
    judging = [option for option in usable if option not in settled and option.in_compare]
    estimating = [option for option in usable if option not in settled + judging]
    of_jobs = [option for option in OPTIONS.values() if option not in usable]
    arguments = "estimate", "forecast", "name"
    later = [option for option in FORECAST_OPTIONS.values() if option.name not in arguments]
    classes = [
        typed_dict("ClassOptions", "of one class", options_of(ClassSettings).values()),
        typed_dict("PeriodOptions", "of one period", options_of(PeriodSettings).values()),
        typed_dict("AssignmentOptions", "that a `TrafficAssignment` would settle", settled),
        typed_dict("JudgingOptions", "that hold a matrix against the observations", judging),
        typed_dict("EstimateOptions", "of `estimate`", estimating, "JudgingOptions"),
        typed_dict("CompareOptions", "of `compare`", [], "AssignmentOptions, JudgingOptions"),
        typed_dict("JobOptions", "of `run_jobs`", of_jobs, "AssignmentOptions, EstimateOptions"),
        typed_dict("ForecastOptions", "of `forecast`", later),
    ]
    return "\n\n".join([KEYWORDS_HEAD, *classes])


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
    KEYWORDS_FILE.write_text(keywords(), encoding="utf-8")
