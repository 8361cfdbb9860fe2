"""The public interface, as editors and type checkers see it."""

import inspect
import os
import pickle
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest
from findings import refusing

import aeq_odpfe
from aeq_odpfe.core.forecast_options import FORECAST_OPTIONS
from aeq_odpfe.core.option_types import options_of
from aeq_odpfe.core.options import JOB, MODEL, OPTIONS, ClassSettings
from aeq_odpfe.interface import keywords
from aeq_odpfe.interface.cli import main
from aeq_odpfe.output.summary_keys import Summary

FUNCTIONS = "estimate", "compare", "forecast", "carry_over", "run_jobs", "solve"
SCRIPT = """\
import aeq_odpfe
import pickle
from findings import refusing
assignment = object()

result: aeq_odpfe.Result = aeq_odpfe.estimate(assignment, "counts.csv", max_change=0.1)
total: float = result.summary["trips"]["after"]
aeq_odpfe.solve([[1, 1]], [[1, 1]], [1], [2], count_cov=4.0).demand.sum()
aeq_odpfe.estimate(assignment, "counts.csv", max_chnage=0.1)  # wrong
aeq_odpfe.estimate(assignment, "counts.csv", check="all")  # wrong
aeq_odpfe.estimate(assignment, "counts.csv", vdf="bpr")  # wrong
aeq_odpfe.compare("model", "a", "b", "counts.csv", time_feild="time")  # wrong
aeq_odpfe.run_jobs("jobs.yml", overwite=True)  # wrong
aeq_odpfe.carry_over("model", "a", "b", "c", "d", by="sum")  # wrong
result.summary["trip"]  # wrong
result.sav("model", "new")  # wrong
aeq_odpfe.estimat  # wrong
"""


def test_the_keywords_are_in_step_with_the_options():
    assert set(keywords.JobOptions.__annotations__) == set(OPTIONS)
    assert set(keywords.ClassOptions.__annotations__) == set(options_of(ClassSettings))
    positional = {"estimate", "forecast", "name"}
    assert set(keywords.ForecastOptions.__annotations__) == set(FORECAST_OPTIONS) - positional
    unsettled = {key for key, option in OPTIONS.items() if option.group not in (JOB, MODEL)}
    of_job = {"zone_data", "update"}
    by_methods = {"report", "layers", "reading", "path_flows", "max_rmse", "workbook"}
    assert set(keywords.EstimateOptions.__annotations__) == unsettled - by_methods | of_job
    for key, annotation in keywords.JobOptions.__annotations__.items():
        if (
            OPTIONS[key].parse.choices and key != "vdf"
        ):  # AequilibraE's users write that in capitals
            literal, _ = typing.get_args(annotation)
            assert typing.get_args(literal) == OPTIONS[key].parse.choices


def test_the_help_begins_with_a_dozen_options_and_ends_with_the_papers_and_the_rare(capsys):
    with pytest.raises(SystemExit):
        main(["estimate", "--help"])
    sections = capsys.readouterr().out.split("\n\n")[4:]
    usual, *_, paper, rare = (re.findall(r"^  (--[\w-]+)", each, re.MULTILINE) for each in sections)
    assert len(usual) == 12 and {"--matrix", "--counts", "--name", "--report"} < set(usual)
    assert {"--gamma", "--solver"} < set(paper) and "--tau" in rare


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_argument_has_a_type_and_is_documented(name):
    function = getattr(aeq_odpfe, name)
    assert "return" in typing.get_type_hints(function) and "Example:" in function.__doc__
    for parameter in inspect.signature(function).parameters.values():
        assert parameter.annotation is not parameter.empty
        assert f" {parameter.name}: " in function.__doc__


def test_the_summarys_type_has_its_keys(shared_yang):
    keys = {"candidates"}  # only a comparison of several matrices has it
    for method in "iterated", "decoupled":
        result = aeq_odpfe.estimate(shared_yang.assignment(), shared_yang.counts, method=method)
        assert isinstance(result, aeq_odpfe.Result) and isinstance(result, aeq_odpfe.Comparison)
        keys |= set(result.summary)
    assert keys == set(Summary.__annotations__)


def test_mypy_finds_the_slips_in_a_users_script(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    flags = "--ignore-missing-imports", "--follow-imports=silent", "--hide-error-context"
    output = subprocess.run(
        [sys.executable, "-m", "mypy", *flags, "script.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(aeq_odpfe.__file__).parents[1])},
        capture_output=True,
        text=True,
    ).stdout
    flagged = {int(line.split(":")[1]) for line in output.splitlines() if ": error:" in line}
    wrong = {number for number, line in enumerate(SCRIPT.splitlines(), 1) if "# wrong" in line}
    assert flagged == wrong, output
    assert 'did you mean "max_change"?' in output


def test_a_refusal_has_its_code_and_rows_in_python_in_json_and_in_another_process(yang):
    counts = yang.counts.assign(link_id=[1, 99, *range(3, 15)])
    with refusing("unknown_link") as found:
        aeq_odpfe.estimate(yang.assignment(), yang.write("counts.csv", counts))
    copy = pickle.loads(pickle.dumps(found[0]))
    for problem in found[0], copy, yang.refused(counts=counts)[0]:
        assert (problem.code, problem.rows, problem) == ("unknown_link", [3], found[0])
