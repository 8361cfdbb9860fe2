import json
import os
import subprocess
import zipfile
from pathlib import Path

import pytest
from networks import command

from aeq_odpfe.project.records import stored_record

QGIS_PYTHON = os.environ.get("QGIS_PYTHON", "/usr/bin/python3")


def has_qgis():
    return Path(QGIS_PYTHON).exists() and not subprocess.call(
        [QGIS_PYTHON, "-c", "import qgis.core"], stderr=subprocess.DEVNULL
    )


@pytest.mark.skipif(not os.environ.get("CI") and not has_qgis(), reason="needs QGIS")
def test_the_plugin_in_qgis(sioux, tmp_path):
    out = tmp_path / "qgis"
    out.mkdir(mode=0o700)
    assert command("qgis-plugin", out / "plugin.zip")[0] == 0
    zipfile.ZipFile(out / "plugin.zip").extractall(out)
    table = sioux.counts.rename(columns={"count": "AM peak"}).assign(direction="AB")
    counts = sioux.write("my counts.csv", table)
    env = dict.fromkeys(["HOME", "XDG_RUNTIME_DIR", "QGIS_CUSTOM_CONFIG_PATH"], str(out)) | {
        "QT_QPA_PLATFORM": "offscreen"
    }
    driver = [QGIS_PYTHON, Path(__file__).with_name("qgis_driver.py"), sioux.folder, counts, out]
    done = subprocess.run(driver, env=os.environ | env, capture_output=True, text=True, timeout=400)
    assert done.stdout.endswith("}\n"), done.stderr
    found = json.loads(done.stdout.splitlines()[-1])

    run, record = found["run"], stored_record(sioux.folder, "from_qgis")
    assert record["settings"]["vdf"] == "bpr2" and "capacity_field" not in record["settings"]
    assert (
        run["results"]["PERCENT_RMSE"] == record["summary"]["fit"]["held_out"]["percent_rmse_after"]
    )
    assert "Matrix estimation report" in Path(run["results"]["REPORT"]).read_text()
    assert run["viewer"] == [run["results"]["REPORT"]]
    assert len(run["progress"]) > 2 and run["progress"] == sorted(run["progress"])
    assert run["features"] == 76 and run["first"] == [
        1,
        sioux.table("from_qgis_links")["adjusted_flow_ab"][0],
    ]
    # Each link has one rule for its change, and one for its count.
    assert (
        sum(n for label, n in run["rules"] if label.startswith("Flow"))
        == 76
        == sum(n for _, n in run["rules"]) / 2
    )

    assert "no matrix 'prio'. Did you mean 'prior'?" in found["bad matrix"]
    assert (
        "Layer 'my counts', feature 1, 2, 3" in found["bad counts"]
        and "is not a number" in found["bad counts"]
    )
    assert "did not start" in found["bad python"]
    saved = {
        name
        for (name,) in sioux.sql(
            "SELECT name FROM matrices WHERE procedure = 'aeq_odpfe' AND name NOT LIKE '%std'"
        )
    }
    assert saved == {
        "from_qgis",
        "step1",
        "step2",
        "batch0",
        "batch1",
    }  # nothing refused or cancelled
    assert stored_record(sioux.folder, "step2")["settings"]["matrix"] == "step1"
