"""The names that the manual of the last release, 47adbb6, shows. `interface.json` lists them."""

import inspect
import json
import re
import subprocess
import sys
from contextlib import suppress
from operator import attrgetter
from pathlib import Path

import pandas as pd
import pytest
from networks import command

import aeq_odpfe
from aeq_odpfe.interface.cli import main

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
        parameters = list(inspect.signature(attrgetter(name)(aeq_odpfe)).parameters)
        assert parameters[: len(arguments)] == arguments
    for name, keywords in RELEASED["keywords"].items():
        assert not missing(keywords, inspect.signature(attrgetter(name)(aeq_odpfe)).parameters)


@pytest.mark.parametrize("name", RELEASED["flags"])
def test_flags(name, capsys):
    with suppress(SystemExit):
        main([name, "--help"])
    listed = re.findall(r"^  (?:-h, )?(--[\w-]+)", capsys.readouterr().out, re.MULTILINE)
    assert not missing(RELEASED["flags"][name], listed)


def test_settings_keys(tmp_path):
    def unknown(settings):
        (tmp_path / "all.yml").write_text(json.dumps(settings))
        errors = command("check", "--config", tmp_path / "all.yml")[2]
        return re.findall(r"'(\w+)' is not a setting", errors)

    assert unknown(dict.fromkeys([*RELEASED["settings"], "colour"])) == ["colour"]
    one_class = dict.fromkeys([*RELEASED["class_settings"], "colour"])
    assert unknown({"classes": [one_class]}) == ["colour"]
    one_period = dict.fromkeys([*RELEASED["period_settings"], "colour"])
    assert unknown({"periods": [one_period]}) == ["colour"]


def printed_objects(case):
    """What each command prints with --json."""
    carry = "--prior", "prior", "--adjusted", "new", "--forecast", "prior", "--name", "later"
    forecast = "--estimate", "new", "--forecast", "prior", "--name", "outlook"
    batch = case.folder / "jobs.yml"
    batch.write_text("{project: ., matrix: prior, counts: ../counts.csv, name: job, check: none}")
    located = case.folder.parent / "located.csv"
    counts = case.write("counts.csv", case.counts)
    day = case.folder / "day.yml"
    day.write_text("{periods: [{name: am}, {name: pm}], count_factor: 2, uncertainty: true}")
    printed = {
        "iterated": case.command(
            "estimate", "--name=new", "--json", "--uncertainty", "--hold-out=0.2"
        ),
        "decoupled": case.command("estimate", "--name=paper", "--json", "--method=decoupled"),
        "trips": case.command(
            "estimate", "--name=true", "--json", "--aim=trips", "--max-end-change=0.1"
        ),
        "periods": case.command("estimate", "--name=day", "--json", "--config", day),
        "compare": case.command("compare", "--with", "new", "--json"),
        "check": case.command("check", "--json"),
        "locate": command("locate", case.folder, "--counts", counts, "--output", located, "--json"),
        "carry-over": command("carry-over", case.folder, *carry, "--json"),
        "forecast": command("forecast", case.folder, *forecast, "--json"),
        "contents": command("contents", case.folder, "--json"),
        "batch": command("batch", batch, "--json"),
    }
    objects = {kind: json.loads(out) for kind, (_, out, _) in printed.items()}
    return objects | {"job": objects["batch"]["jobs"][0]}


def test_json_keys_and_saved_columns(yang):
    objects = printed_objects(yang)
    for kind, keys in RELEASED["json"].items():
        assert not missing(keys, set(dotted_keys(objects[kind]))), kind
    for suffix, columns in RELEASED["tables"].items():
        assert list(yang.table(f"new{suffix}"))[: len(columns)] == columns
    for table, columns in RELEASED["more_columns"].items():
        assert not missing(columns, yang.table(table).columns), table


def returned_objects(case):
    sectors = pd.DataFrame({"zone": [1, 2, 3, 4], "sector": list("AABB")})
    result = aeq_odpfe.estimate(case.assignment(), case.counts, sectors=sectors, period_hours=1)
    day = aeq_odpfe.estimate(dict.fromkeys(["am", "pm"], case.assignment()), case.counts)
    case.estimate()
    return {
        "forecast": aeq_odpfe.forecast(case.folder, "new", "prior"),
        "result": result,
        "period": day.periods["am"],
        "uncertainty": result.uncertainty,
        "comparison": aeq_odpfe.compare(case.folder, "prior", "prior", case.counts),
        "solution": aeq_odpfe.solve([[1]], [[1]], [1], [1]),
        "error": aeq_odpfe.InputError("A problem."),
    }


def test_attributes_and_their_columns(yang):
    objects = returned_objects(yang)
    for kind, attributes in RELEASED["attributes"].items():
        assert not missing(attributes, dir(objects[kind]))
    for name, columns in RELEASED["frames"].items():
        assert not missing(columns, attrgetter(name)(objects["result"]).columns), name


@pytest.mark.parametrize(("flags", "status"), [([], 0), (["--max-rmse", "1e-9"], 3), (["-x"], 2)])
def test_python_m_with_its_statuses_and_progress_lines(yang, flags, status):
    counts = yang.write("counts.csv", yang.counts)
    arguments = ["estimate", yang.folder, "--matrix", "prior", "--counts", counts, "--name", "new"]
    program = [sys.executable, "-m", "aeq_odpfe", *arguments, *flags]
    process = subprocess.run(program, capture_output=True, text=True)
    assert process.returncode == status
    assert process.stderr.startswith("usage" if status == 2 else "[  0%] Reading the project\n")
