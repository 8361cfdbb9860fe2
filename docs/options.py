"""Write options.md from the definition of the options: python docs/options.py"""

from itertools import groupby
from pathlib import Path

from aeq_odpfe.core.forecast_options import FORECAST_OPTIONS
from aeq_odpfe.core.option_types import as_flag, options_of
from aeq_odpfe.core.options import OPTIONS, ClassSettings, PeriodSettings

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


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
