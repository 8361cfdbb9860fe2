"""Batches, and AequilibraE's run module."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from findings import refused, refusing
from host import host
from networks import command

import aeq_odpfe
from aeq_odpfe.interface.commands import register
from aeq_odpfe.project.records import stored_record

SHARED = "project: project\nmatrix: prior\nthrough_centroids: true\ngap: 1e-3\noverwrite: true\n"
JOBS = (
    "jobs:\n- {name: am, counts: am.csv}\n- {name: lost, counts: none.csv}\n- {name: pm, "
    "counts: pm.csv, max_rmse: 0.001}\n"
)


def test_a_batch_is_the_same_wherever_it_runs(sioux):
    from distributed import LocalCluster

    sioux.write("am.csv", sioux.counts.iloc[::2])
    sioux.write("pm.csv", sioux.counts.iloc[1::2])
    (file := sioux.folder.parent / "jobs.yml").write_text(SHARED + JOBS)

    def taken(summaries):
        assert [s["status"] for s in summaries] == ["saved", "refused", "poor fit"]
        assert [finding["code"] for finding in summaries[1]["findings"]] == ["no_file"]
        assert "none.csv" in summaries[1]["error"]
        matrices = [sioux.matrix(name) for name in ("am", "pm")]
        for name in "am", "pm":
            (sioux.folder / "matrices" / f"{name}.omx").unlink()
        return matrices

    with ThreadPoolExecutor(1) as one_by_one:
        serial = taken(aeq_odpfe.run_jobs(file, one_by_one))
    assert not np.array_equal(*serial)
    status, out, _ = command("batch", file, "--json")
    assert status == 2 and np.array_equal(taken(json.loads(out)["jobs"]), serial)
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        _, out, _ = command("batch", file, "--json", "--dask", cluster.scheduler_address)
    assert np.array_equal(taken(json.loads(out)["jobs"]), serial)
    found = refused(*command("estimate", "--config", file, "--json"))
    assert "aeq-odpfe batch" in found["several_jobs"]


def test_a_script_can_run_jobs_without_a_main_guard(yang):
    yang.write("counts.csv", yang.counts)
    (yang.folder.parent / "a.yml").write_text(SHARED + "name: new\ncounts: counts.csv")
    (script := yang.folder.parent / "a.py").write_text(
        "import aeq_odpfe\nprint(aeq_odpfe.run_jobs('a.yml')[0]['status'])"
    )
    assert (
        subprocess.check_output([sys.executable, script], cwd=script.parent, text=True) == "saved\n"
    )


def test_the_exit_status_tells_of_a_poor_fit(yang):
    assert yang.command("estimate", "--name", "a", "--max-rmse", 0.001)[0] == 3
    assert yang.command("estimate", "--name", "b", "--max-rmse", 10)[0] == 0
    assert np.array_equal(yang.matrix("a"), yang.matrix("b"))


@pytest.fixture
def configured(yang):
    shutil.copy(yang.write("counts.csv", yang.counts), yang.folder)
    (yang.folder / "odpfe.yml").write_text(
        "matrix: prior\ncounts: counts.csv\nname: new\noverwrite: true\n"
    )
    return yang


def test_the_run_module(configured):
    case = configured
    module = (case.folder / "run" / "__init__.py").read_text()
    for _ in range(2):
        assert command("register", case.folder)[0] == 0
    text = (case.folder / "run" / "__init__.py").read_text()
    assert (
        text.startswith(module) and text.count("def odpfe") == 1 and "import aeq_odpfe" not in text
    )

    with host.opened(case.folder) as project:
        odpfe = host.procedure(project, "odpfe")
        assert "Saved matrix 'new'" in odpfe()
        odpfe(name="tight", max_factor=1.01)
        assert host.matrix_in(project, "tight", "trips").sum() == pytest.approx(606, abs=0.2)
        assert len(project.results.get_results("tight_links")) == 14
        assert host.procedure(project, "example_function_with_kwargs")
        with pytest.raises(RuntimeError, match="'none'"):
            odpfe(matrix="none")


def test_the_run_module_starts_from_land_use_and_updates(configured):
    """The settings file names a matrix, which neither may use."""
    case = configured
    zones = pd.DataFrame({"zone": case.zones, "population": 100})
    zones.to_csv(case.folder / "zones.csv", index=False)
    assert command("register", case.folder)[0] == 0
    with host.opened(case.folder) as project:
        odpfe = host.procedure(project, "odpfe")
        odpfe(zone_data="zones.csv", name="first", check="none", max_factor=3)
        odpfe(update="first", name="second")
        odpfe(config=None, update="second", counts="counts.csv", name="third")
        assert len(project.results.get_results("third_parameters"))
    for name in "second", "third":
        settings = stored_record(case.folder, name)["settings"]
        assert "matrix" not in settings and settings["max_factor"] == 3
        assert case.matrix(name) == pytest.approx(case.matrix("first"), rel=0.01)


def test_aeq_run(configured):
    command("register", configured.folder)
    aeq = [Path(sys.executable).with_name("aeq"), "-p", configured.folder, "run", "odpfe"]
    assert "Saved matrix 'new'" in subprocess.check_output(aeq, text=True)


@pytest.mark.parametrize(
    "text",
    [
        "# mine\nrun:  # procedures\n    # first\n    other:\n        a: 1\nsystem: "
        "{cpus: 0}  # Peñuelas\n",
        "# mine\r\nrun:\r\n  other:\r\n  odpfe:\r\n    gamma: 3\r\n    python: old\r\n# "
        "Peñuelas\r\nsystem: 1\r\n",
        "# mine\nrun:\nsystem: 1  # Peñuelas\n",
        "# mine\nrun: {other: null}  # Peñuelas\n",
        "# mine\nrun: {}  # Peñuelas\n",
        "# mine\nsystem: 1  # Peñuelas",
    ],
)
def test_registering_keeps_the_rest_of_the_parameters(configured, text):
    file = configured.folder / "parameters.yml"
    file.write_bytes(text.encode("cp1252"))
    assert command("register", configured.folder)[0] == 0
    after, expected = file.read_bytes().decode("cp1252"), yaml.safe_load(text)
    procedures = expected["run"] = expected.get("run") or {}
    procedures["odpfe"] = procedures.get("odpfe", {}) | {
        "config": "odpfe.yml",
        "python": sys.executable,
    }
    assert (
        yaml.safe_load(after) == expected
        and after.count("#") == text.count("#")
        and "Peñuelas" in after
    )
    assert after.count("\r\n") in (0, after.count("\n"))


def test_registering_does_not_replace_a_users_function(configured):
    files = [configured.folder / "run" / "__init__.py", configured.folder / "parameters.yml"]
    files[0].write_text("def odpfe(): return 1\n")
    files[1].write_text("run:\n")
    before = [file.read_bytes() for file in files]
    with refusing("cannot_register") as found:
        register(str(configured.folder))
    assert str(files[0]) in found[0]
    assert [file.read_bytes() for file in files] == before
