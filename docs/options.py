"""Write options.md from the definition of the options: python docs/options.py"""

from itertools import groupby
from pathlib import Path

from aeq_odpfe.settings.definition import as_flag, options_of
from aeq_odpfe.settings.forecast_options import FORECAST_OPTIONS
from aeq_odpfe.settings.keywords import EstimateOptions
from aeq_odpfe.settings.options import OPTIONS, ClassSettings, PeriodSettings

INTRODUCTION = """# Options

<!-- docs/options.py writes this page. -->

These are the options of `aeq-odpfe estimate` and `aeq-odpfe check`. Each is also a key of
[the settings file](inputs.md#the-settings-file), with `_` in place of `-`. Those marked under
"Python" are keyword arguments of `aeq_odpfe.estimate`, which takes the model from your assignment.

The commands also take `--config FILE.yml` to read a settings file, `--json` to print
[one JSON object](results.md#json-and-exit-status), and `--quiet` to show no progress.

An option that would have no effect, such as `--tau` with the BPR function, is refused. In a
settings file it gets a warning, since one file may serve several jobs. Only `--counts`,
`--columns`, `--values` and `--where` may be given more than once.
"""
WITHOUT_A_FLAG = {"project": "PROJECT", "classes": "classes:", "periods": "periods:"}


def row(*cells):
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def sentence(about):
    return about[0].upper() + about[1:] + "."


def page():
    lines = [INTRODUCTION]
    for group, options in groupby(OPTIONS.values(), key=lambda option: option.group):
        lines += [f"## {group}\n", row("Option", "Meaning", "Default", "Python"), "|---" * 4 + "|"]
        for option in options:
            usage = WITHOUT_A_FLAG.get(option.name, f"{as_flag(option.name)} {option.metavar}")
            default = f"`{option.default}`" if option.default else ""
            in_python = option.name in ("counts", *EstimateOptions.__annotations__)
            mark = "yes" if in_python else ""
            lines.append(row(f"`{usage.strip()}`", sentence(option.about), default, mark))
        lines.append("")
    for key, record in ("classes", ClassSettings), ("periods", PeriodSettings):
        lines += [f"## Each entry under `{key}:`\n", row("Key", "Meaning"), "|---|---|"]
        for option in options_of(record).values():
            lines.append(row(f"`{option.name}`", sentence(option.about)))
        lines.append("")
    lines += ["## `aeq-odpfe forecast`\n", row("Option", "Meaning", "Default"), "|---" * 3 + "|"]
    for option in FORECAST_OPTIONS.values():
        usage = f"{as_flag(option.name)} {option.metavar}".strip()
        lines.append(
            row(f"`{usage}`", sentence(option.about), f"`{option.default}`" * bool(option.default))
        )
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
