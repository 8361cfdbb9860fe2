"""Which columns of the zone data are land use."""

import numpy as np
import openpyxl
import pandas as pd
from findings import refusing

from aeq_odpfe.core.errors import Findings
from aeq_odpfe.core.validation import make_settings
from aeq_odpfe.read.zone_data import read_zone_data

ZONES = pd.DataFrame({"zone": [1, 2, 3], "jobs": [50, 70, 0], "cordon": [0, 0, 900]})


def read(source):
    settings = make_settings({"project": ".", "counts": "counts.csv", "zone_data": source})
    return read_zone_data(settings.zone_data, None, np.arange(1, 4), settings, Findings())


def test_a_second_id_a_filter_and_an_index_are_no_land_use(tmp_path):
    plans = pd.concat([ZONES.assign(TAZ=[101, 102, 103], plan=plan) for plan in (1, 2)])
    plans.to_excel(file := tmp_path / "zones.xlsx")
    zones = read({"file": file, "where": "plan=2"})
    assert zones.columns == ["jobs"] and zones.cordon.tolist() == [0, 0, 900]


def test_a_mark_of_external_zones_is_no_volume():
    with refusing("cordon_without_volume") as found:
        read(ZONES.drop(columns="cordon").assign(External=[0, 0, 1]))
    assert found[0].rows == [3]


def test_land_use_that_two_zones_share_is_refused(tmp_path):
    ZONES.to_excel(file := tmp_path / "zones.xlsx", index=False)
    book = openpyxl.load_workbook(file)
    book.active.merge_cells("B2:B3")
    book.save(file)
    with refusing("merged_cells") as found:
        read(file)
    assert found[0].rows == [3]


def test_totals_and_constants_are_left_out_unless_they_are_named():
    wide = ZONES.assign(
        homes=[9, 0, 0], total=[59, 70, 0], FIPS=7, state=47, jobs_per_acre=[1, 2, 0]
    )
    assert read(wide).columns == ["jobs", "homes"]
    named = read({"file": wide, "columns": {"All land use": "total"}})
    assert (named.columns, named.land_use.ravel().tolist()) == (["All land use"], [59, 70, 0])
    with refusing("columns_needed"):
        read({"file": wide, "columns": {"shops": "retail"}})


def test_a_cordon_under_another_name_is_asked_for():
    other = ZONES.rename(columns={"cordon": "Ext Inbound"})
    with refusing("cordon_in_doubt"):
        read(other)
    zones = read({"file": other, "columns": {"cordon": "Ext Inbound"}})
    assert zones.columns == ["jobs"] and zones.cordon.tolist() == [0, 0, 900]
