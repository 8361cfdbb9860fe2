"""The workbook that a reviewer gets."""

import hashlib
import shutil

import openpyxl
import pandas as pd
import pytest
from findings import options_in, refused
from networks import command

import aeq_odpfe


def sheets_of(file):
    return pd.read_excel(file, sheet_name=None)


def test_an_estimate_with_its_units_settings_and_fingerprints(yang, few_draws):
    file = yang.folder / "tables.xlsx"
    counts = yang.counts.assign(station=["=1+1", "bell\a", *map(str, range(12))], screenline="@a")
    summary = yang.estimate("--workbook", file, "--uncertainty", "--junctions=8", counts=counts)
    sheets = sheets_of(file)
    for name in "links", "counts", "turns", "zones":
        saved = yang.table(f"new_{name}").select_dtypes(float).dropna(axis=1)
        shared = saved.columns.intersection(sheets[name].columns)
        assert len(shared) > 1 and sheets[name][shared].to_numpy() == pytest.approx(saved[shared])
    assert {*sheets["contents"]["sheet"]} > {"fit", "screenlines", "trade_off", "reading"}

    def value(sheet, key):
        return sheets[sheet].set_index("key")["value"][key]

    assert value("summary", "trips.after") == pytest.approx(summary["trips"]["after"])
    assert value("settings", "junctions.1") == 8 and value("versions", "numpy")
    assert value("settings", "time_field") == "free_flow_time"
    assert len(value("fingerprints", "observations")) == 64
    of_counts = hashlib.sha256((yang.folder.parent / "counts.csv").read_bytes()).hexdigest()
    assert dict(sheets["files"].to_numpy())["counts.csv"] == of_counts
    units = sheets["units"].set_index(["sheet", "column"])["unit"]
    assert units["links", "adjusted_flow_ab"] == units["fit", "rmse_after"] == "vehicles"
    assert units["fit", "percent_rmse_after"] == "per cent"
    assert units["largest_movers", "change"] == "trips"
    assert units["road_types", "vehicle_distance_after"] == "vehicles times metres"
    assert set(units[units.isna()].index) <= {("reading", "reason")}  # words, but all blank

    cells = [cell for sheet in openpyxl.load_workbook(file) for row in sheet for cell in row]
    assert {cell.data_type for cell in cells if cell.value == "=1+1"} == {"s"}
    assert "--overwrite" in options_in(yang.refused("--workbook", file, name="b")["file_exists"])
    assert ".xlsx" in yang.refused("--workbook", yang.folder / "a.csv", name="b")["wrong_suffix"]


def test_a_comparison_and_a_forecast(yang, tmp_path):
    yang.counts.to_excel(counts := tmp_path / "counts.xlsx", index=False)
    yang.estimate(counts=counts)
    assert yang.command("compare", "--with=new", "--workbook", tmp_path / "a.xlsx")[0] == 0
    moved = sheets_of(tmp_path / "a.xlsx")["largest_movers"]["change"].abs().max()
    assert moved == pytest.approx(abs(yang.matrix() - yang.prior).max())

    yang.add_matrix("future", trips=1.2 * yang.prior)
    flags = "forecast", yang.folder, "--estimate=new", "--forecast=future", "--name=later"
    found = refused(*command(*flags, "--overwrite", "--workbook", counts, "--json"))
    assert found.codes == ["replaces_input"]
    assert command(*flags, "--workbook", tmp_path / "b.xlsx")[0] == 0
    sheets = sheets_of(tmp_path / "b.xlsx")
    volumes = yang.table("later_links")["volume_ab"].tolist()
    assert sheets["links"]["volume_ab"].tolist() == pytest.approx(volumes)
    assert {*sheets["files"]["file"]} == {"prior.omx", "new.omx", "future.omx", "counts.xlsx"}


def test_what_is_handed_on_has_no_path_of_the_machine(yang, tmp_path, few_draws):
    private = tmp_path / "R&D 'private'"
    for year in "2024", "2025":
        (private / year).mkdir(parents=True)
    blank = pd.DataFrame({"link_id": [1]})
    pd.concat([yang.counts[:7], blank]).to_csv(first := private / "2024/counts.csv", index=False)
    pd.concat([yang.counts[7:], blank]).to_excel(second := private / "2025/counts.xlsx")
    pd.DataFrame(yang.prior, yang.zones, yang.zones).to_csv(prior := private / "prior.csv")
    later = shutil.copy(prior, private / "2025/prior.csv")
    scheme = shutil.copytree(yang.folder, private / "scheme")

    def outputs(name):
        return "--report", tmp_path / f"{name}.html", "--workbook", tmp_path / f"{name}.xlsx"

    inputs = {"counts": first, "matrix": prior}
    yang.estimate("--counts", second, "--reading", private / "r.csv", *outputs("a"), **inputs)
    assert yang.command("compare", "--with", later, *outputs("b"), **inputs)[0] == 0
    flags = "--estimate=new", "--name=later", "--forecast", later, f"--scheme=s={scheme}"
    assert command("forecast", yang.folder, *flags, "--network", scheme, *outputs("c"))[0] == 0
    for name in "abc":
        sheets = pd.read_excel(tmp_path / f"{name}.xlsx", sheet_name=None)
        texts = [(tmp_path / f"{name}.html").read_text(), *(of.to_csv() for of in sheets.values())]
        assert not [text for text in texts if tmp_path.name in text or "&#39;private" in text]
        assert {"counts.csv", "prior.csv"} <= set(sheets["files"]["file"])
        assert sheets["files"]["file"].is_unique


def test_odd_names_still_give_a_workbook_that_opens(yang, tmp_path):
    yang.add_matrix("measure", trips=yang.truth)
    counts = yang.counts.assign(station=[f"S{link}\uffff\x01" for link in range(14)])
    aeq_odpfe.compare(yang.folder, "prior", "measure", counts).workbook(tmp_path / "a.xlsx")
    assert pd.read_excel(tmp_path / "a.xlsx", "counts")["station"][0].strip() == "S0"
