"""What Windows does differently, as far as it can be played on another system."""

import json
import runpy
import shutil
import subprocess
import sys
import urllib.error
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import numpy as np
import pytest
from aequilibrae.utils import spatialite_utils
from findings import warned
from host import host
from networks import command
from village import sites

import aeq_odpfe
from aeq_odpfe.core import settings_file
from aeq_odpfe.project import run_hook
from aeq_odpfe.project.matrices import matrix_files
from aeq_odpfe.project.matrix_formats import read_matrix_file


def hold(monkeypatch, *names):
    """As another program does that has these files open."""

    def refusing(real):
        def method(path, *others, **options):
            if Path(others[0] if others else path).name in names:
                raise PermissionError(13, "Access is denied")
            return real(path, *others, **options)

        return method

    monkeypatch.setattr(Path, "replace", refusing(Path.replace))
    monkeypatch.setattr(Path, "unlink", refusing(Path.unlink))


def saved_otherwise(case, *flags):
    """The summary of an estimate that is saved, but not as it was asked for."""
    status, out, err = case.command("estimate", "--name=new", "--json", "--overwrite", *flags)
    assert status == 3, err
    return json.loads(out)


def test_a_matrix_that_is_held_open(either, monkeypatch):
    yang = either
    yang.estimate("--max-factor", 1.001)
    old = yang.matrix()
    with monkeypatch.context() as patch:
        hold(patch, "new.omx")
        (warning,) = warned(saved_otherwise(yang))
        file = matrix_files(yang.folder)["new"]
        assert warning.code == "matrix_pending"
        assert f"matrices/{file.name}" in warning and "matrices/new.omx" in warning
        new = read_matrix_file(file).cores["trips"]
        assert np.array_equal(yang.matrix(), old) and new.sum() > 1.1 * old.sum()
    yang.estimate(name="next")
    assert np.array_equal(yang.matrix(), new)
    with monkeypatch.context() as patch, pytest.warns(UserWarning) as caught:
        hold(patch, "next.omx")
        aeq_odpfe.carry_over(yang.folder, "prior", "new", "prior", "next", overwrite=True)
    assert caught.pop(UserWarning).message.args[0].code == "matrix_pending"


def test_exports_that_are_held_open(yang, monkeypatch, tmp_path):
    files = [tmp_path / "paths.csv", tmp_path / "report.html"]
    for file in files:
        file.write_text("old")
    hold(monkeypatch, "paths.csv", "report.html")
    summary = saved_otherwise(yang, "--path-flows", files[0], "--report", files[1])
    assert [file.read_text() for file in files] == ["old", "old"]
    assert summary["report"] == str(tmp_path / "report_2.html")
    renamed = [warning for warning in warned(summary) if warning.code == "file_renamed"]
    assert str(tmp_path / "paths_2.csv") in "".join(renamed)
    assert (tmp_path / "paths_2.csv").read_text().startswith("class,origin")


@pytest.mark.parametrize("platform, advice", [("win32", "gaia-gis.it"), ("darwin", "brew install")])
def test_spatialite_that_cannot_be_had(yang, monkeypatch, platform, advice):
    def offline():
        monkeypatch.setattr("aeq_odpfe.project.importing.sys", SimpleNamespace(platform=platform))
        raise urllib.error.URLError("proxy")

    monkeypatch.setattr(spatialite_utils, "ensure_spatialite_binaries", offline)
    problem = yang.refused()["no_spatialite"]
    assert advice in problem and "AEQ_SPATIALITE_DIR" in problem


def test_a_folder_with_a_drive_spaces_and_accents(village, tmp_path):
    case = village.at(
        shutil.copytree(village.folder, tmp_path / "C:" / "Zoë's 100% #1 model?" / "é p")
    )
    points = case.write("tällung 1.csv", sites((-250, 0, "E", 500)))
    beside = case.folder.parent
    assert (
        command("locate", case.folder, "--counts", points, "--output", beside / "à b.gpkg")[0] == 0
    )
    outputs = "--report", beside / "ü r.html", "--layers", beside / "ü l.gpkg"
    case.estimate(*outputs, counts=beside / "à b.gpkg#counts")
    (case.folder / "odpfe.yml").write_text(
        "matrix: prior\ncounts: ../tällung 1.csv\nname: b", "cp1252"
    )
    assert command("register", case.folder)[0] == 0
    with host.opened(case.folder) as project:
        assert "Saved matrix 'b'" in host.procedure(project, "odpfe")()
    assert case.matrix("b") == pytest.approx(case.matrix())


def test_windows_paths_in_a_settings_file(monkeypatch):
    class WindowsPath(PureWindowsPath):
        expanduser = absolute = lambda self: self

    monkeypatch.setattr(settings_file, "Path", WindowsPath)
    counts = [r"D:\Zählungen\am peak.xlsx#AM", r"..\pm.csv", r"\\server\share\a.csv", "links:am"]
    resolved = settings_file.with_absolute_paths({"counts": counts}, WindowsPath(r"C:\My model"))
    assert resolved["counts"] == [counts[0], r"C:\My model\..\pm.csv", *counts[2:]]


def test_the_hook_without_a_console(monkeypatch, tmp_path):
    scenario = SimpleNamespace(base_path=tmp_path, name="root")
    project = SimpleNamespace(root_scenario=scenario, scenario=scenario)
    vars(project).update(matrices=SimpleNamespace(), results=SimpleNamespace())
    calls = []

    def run(arguments, **options):
        calls.append((arguments, options["stdin"]))
        return SimpleNamespace(returncode=0, stdout="Saved")

    monkeypatch.setattr("aequilibrae.context.get_active_project", lambda: project)
    monkeypatch.setattr(subprocess, "run", run)
    hook = runpy.run_path(run_hook.__file__)["odpfe"]
    assert hook(python=sys.executable, where={"day": [1, 2], "on": 1}) == "Saved"
    ((arguments, stdin),) = calls
    assert stdin == subprocess.DEVNULL and "--where=day=1,day=2,on=1" in arguments
    assert "--scenario=root" in arguments
