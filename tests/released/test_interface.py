"""What commit 3177a53 released. `interface.json` was listed by that code, and may only grow."""

import inspect
import json
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pandas as pd
import pytest

import aeq_odpfe
from aeq_odpfe.cli.flags import make_parser
from aeq_odpfe.settings.definition import options_of
from aeq_odpfe.settings.options import OPTIONS, ClassSettings

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())


def missing(released, present):
    return [name for name in released if name not in present]


def dotted_keys(values, prefix=""):
    for key, value in values.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from dotted_keys(value, f"{prefix}{key}.")


def test_names_and_arguments():
    assert not missing(RELEASED["names"], aeq_odpfe.__all__)
    for name, arguments in RELEASED["arguments"].items():
        parameters = list(inspect.signature(getattr(aeq_odpfe, name)).parameters)
        assert parameters[: len(arguments)] == arguments


def test_flags_and_settings_keys():
    commands = make_parser()._subparsers._group_actions[0].choices
    for name, flags in RELEASED["flags"].items():
        assert not missing(flags, commands[name]._option_string_actions)
    assert not missing(RELEASED["settings"], OPTIONS)
    assert not missing(RELEASED["class_settings"], options_of(ClassSettings))


def test_json_keys_and_saved_columns(yang):
    summaries = {
        "iterated": yang.estimate("--uncertainty"),
        "decoupled": yang.estimate("--method", "decoupled", name="paper"),
        "compare": json.loads(yang.command("compare", "--with", "new", "--json")[1]),
    }
    for kind, keys in RELEASED["json"].items():
        assert not missing(keys, set(dotted_keys(summaries[kind])))
    for suffix, columns in RELEASED["tables"].items():
        assert list(yang.table(f"new{suffix}"))[: len(columns)] == columns


def test_attributes_and_their_columns(shared_yang):
    case = shared_yang
    sectors = pd.DataFrame({"zone": [1, 2, 3, 4], "sector": list("AABB")})
    result = aeq_odpfe.estimate(case.assignment(), case.counts, sectors=sectors, period_hours=1)
    objects = {
        "result": result,
        "uncertainty": result.uncertainty,
        "comparison": aeq_odpfe.compare(case.folder, "prior", "prior", case.counts),
        "solution": aeq_odpfe.solve([[1]], [[1]], [1], [1]),
    }
    for kind, attributes in RELEASED["attributes"].items():
        assert not missing(attributes, dir(objects[kind]))
    for name, columns in RELEASED["frames"].items():
        assert not missing(columns, attrgetter(name)(result).columns), name


@pytest.mark.parametrize(("flags", "status"), [([], 0), (["--max-rmse", "1e-9"], 3), (["-x"], 2)])
def test_python_m_with_its_statuses_and_progress_lines(yang, flags, status):
    counts = yang.write("counts.csv", yang.counts)
    arguments = ["estimate", yang.folder, "--matrix", "prior", "--counts", counts, "--name", "new"]
    command = [sys.executable, "-m", "aeq_odpfe", *arguments, *flags]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == status
    assert process.stderr.startswith("usage" if status == 2 else "[  0%] Reading the project\n")
