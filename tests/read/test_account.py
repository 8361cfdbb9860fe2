"""What `check`, the report and --reading say of each row of a file."""

import json

import pandas as pd
from village import lon_lat

NEAR, FAR = ("{:.6f},{:.6f}".format(*lon_lat(east, 250)) for east in (5, 9000))
EXPORT = f"""Volume report
Long,Lat,Way,Start,Lane,Cars,Trucks
{NEAR},South,07:00,1,140,12
{NEAR},South,07:15,1,151,9
{NEAR},South,07:15,Total,151,9
{NEAR},South,08:00,1,102,15
{NEAR},North,07:00,1,30,3
{NEAR},North,07:15,1,32,4
{FAR},North,07:00,1,5,5
{FAR},North,07:15,1,5,5
# the counter was moved
"""
FLAGS = ["--columns=heading=Way,count=Cars+Trucks", "--where=Start=07:00..07:45"]
FLAGS += ["--repeats=sum", "--count-factor=2"]


def test_check_shows_sites_from_source_to_result(shared_village, tmp_path):
    (file := tmp_path / "export.csv").write_text(EXPORT)
    status, out, _ = shared_village.command("check", *FLAGS, counts=file)
    assert status == 0
    for line in (
        "9 rows gave 2 observations: 4 merged, 2 filtered, 1 skipped, 2 unplaced",
        "Header in line 2. Columns read: Long as lon, Lat, Way as heading, Cars as count, Trucks "
        "as count. Not read: Start, Lane",
        "Filtered: rows 6, 11 (not Start=07:00..07:45)",
        "Skipped: row 5 (this row is a total of others)",
        "Unplaced: rows 9 to 10",
        "From rows 3 to 4: Way South, Long -1.49",
        "Cars+Trucks: sum of 152, 160; times 2",
        "=> link 16 BA, southbound on Church Lane: 624",
        "Cars+Trucks: sum of 33, 36; times 2",
        f"Prior 'trips': {shared_village.prior.sum():,.0f} trips among 5 zones",
    ):
        assert line in out


def test_the_whole_table_and_the_report_give_the_same_account(village, tmp_path):
    (file := tmp_path / "export.csv").write_text(EXPORT)
    totals = "name,link_id,direction,count\n=cordon,1,AB,900\n=cordon,17,AB,\nempty,2,AB,\n"
    (tmp_path / "totals.csv").write_text(totals)
    (tmp_path / "turns.csv").write_text("node,EBL,EBT\n11,90,500\n14,,0\n")
    flags = [*FLAGS, "--link-totals", tmp_path / "totals.csv", "--turns", tmp_path / "turns.csv"]
    written = "--reading", tmp_path / "check.csv"
    checked = json.loads(village.command("check", "--json", *flags, *written, counts=file)[1])
    written = "--reading", tmp_path / "estimate.csv", "--report", tmp_path / "r.html"
    summary = village.estimate("--check=none", *flags, *written, counts=file)
    assert summary["reading"] == checked["reading"]
    fates = [list(each["fates"].values()) for each in checked["reading"]]
    assert fates == [[0, 4, 2, 1, 2], [0, 2, 0, 1, 0], [1, 0, 0, 1, 0]]

    table = pd.read_csv(tmp_path / "check.csv")
    assert table.equals(pd.read_csv(tmp_path / "estimate.csv"))
    assert table["count"].dropna().tolist() == village.table("new_counts")["count"].tolist()
    assert table["rows"][:5].tolist() == ["3 to 4", "7 to 8", "6, 11", "5", "9 to 10"]
    assert "'=cordon" in table["site"].tolist()
    assert "<b>link 16 BA, southbound on Church Lane: 624</b>" in (tmp_path / "r.html").read_text()
