"""Status 0 is only for a result that is as it was asked for."""

import errno
import json
from pathlib import Path

import pytest
from findings import warned
from networks import command


@pytest.mark.parametrize(
    "flags", [["--target-rmse=0.1", "--max-change=0.01"], ["--max-change=0.01", "--lower=high"]]
)
def test_a_limit_that_is_not_met(yang, flags):
    yang.add_matrix("high", trips=1.1 * yang.prior)
    status, out, _ = yang.command("estimate", "--name=new", "--json", *flags)
    assert (status, json.loads(out)["status"]) == (3, "poor fit")
    assert "limit_not_met" in warned(out).codes and yang.matrix().any()


def test_rounds_that_end_while_the_matrix_still_moves(sioux, monkeypatch):
    assert "stopped_early" in warned(sioux.estimate("--max-rounds=1", name="asked")).codes
    monkeypatch.setattr("aeq_odpfe.output.warnings.SETTLED", 0.0)
    monkeypatch.setattr("aeq_odpfe.estimator.iterated.FADED", -1.0)
    status, out, _ = sioux.command("estimate", "--name=new", "--json", "--check=none")
    assert (status, json.loads(out)["status"]) == (3, "incomplete")


def test_a_full_disk_after_the_commit_is_no_refusal(yang, monkeypatch, tmp_path):
    def full(draft, file, real=Path.replace):
        if Path(file).suffix in (".csv", ".xlsx"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(draft, file)

    monkeypatch.setattr(Path, "replace", full)
    estimated = yang.command("estimate", "--name=new", "--json", "--reading", tmp_path / "r.csv")
    flags = "--estimate=new", "--forecast=prior", "--name=later", "--json"
    forecast = command("forecast", yang.folder, *flags, "--workbook", tmp_path / "a.xlsx")
    for status, out, _ in estimated, forecast:
        assert (status, warned(out).codes) == (3, ["not_written"])
    assert yang.matrix("later") == pytest.approx(yang.matrix()) and not list(tmp_path.glob(".*"))
