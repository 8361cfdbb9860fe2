"""Times and intervals in their spellings, and the rows that a range of them keeps."""

import pandas as pd
import pytest
from findings import Found, refusing
from hypothesis import given
from hypothesis import strategies as st

from aeq_odpfe.core.errors import Findings
from aeq_odpfe.core.options import Settings
from aeq_odpfe.read.filters import with_rows_chosen
from aeq_odpfe.read.sheet import sheet_of_frame
from aeq_odpfe.read.times import DAY_FIRST, moment_of

QUARTERS = [
    "06:45-07:00",
    "07:00-07:15",
    "07:15-07:30",
    "07:30-07:45",
    "07:45-08:00",
    "08:00-08:15",
]
HOURS = [f"{hour:02}:00" for hour in range(24)]


def kept(cells, *conditions, name="Time"):
    """The cells that are left, and all errors and warnings."""
    sheet = sheet_of_frame("counts", pd.DataFrame({name: cells}))
    findings = Findings()
    settings = Settings(where=tuple(f"{name}={condition}" for condition in conditions))
    rows = with_rows_chosen(sheet, settings, findings).rows
    return [row.cells[0] for row in rows], Found([*findings.errors, *findings.warnings])


@pytest.mark.parametrize(
    "text, hour, hours",
    [
        ("7:00-8:00PM", 19, 1),
        ("11:00-12:00PM", 11, 1),
        ("11:00-12:00AM", 23, 1),
        ("12:00-1:00 AM", 0, 1),
        ("11:30 am to 1:00", 11.5, 1.5),
        ("7-9pm", 19, 2),
        ("11:00 - noon", 11, 1),
        ("23:45 – 00:00", 23.75, 0.25),
        ("23:00-24:00", 23, 1),
        ("07:00 a 08:00", 7, 1),
        ("07:00:00-08:00:00", 7, 1),
        ("20: 7pm (7pm-8pm)", 19, 1),
        ("0: All Day (12am-12am)", 0, 24),
        ("PM peak 4:00-6:00", 16, 2),
        ("2025-04-08 07:00-08:00", 7, 1),
        ("2025-04-08 23:00 - 2025-04-09 00:00", 23, 1),
        ("2025-04-08T07:00:00Z/2025-04-09T08:00:00Z", 7, 25),
        ("4/8/2025 7:00:00.000 PM", 19, 0),
        ("Apr 8 2025 7:00:00:000PM", 19, 0),
        ("7:00p", 19, 0),
        ("7.30 pm", 19.5, 0),
        ("7:30 p. m.", 19.5, 0),
        ("2025-04-08 오후 7:30:00", 19.5, 0),
        ("０７：３０", 7.5, 0),
        ("07:30 Uhr", 7.5, 0),
        ("07:30 (15 min)", 7.5, 0),
        ("0 days 07:30:00", 7.5, 0),
        ("2025-04-08 07:30:00-05:00", 7.5, 0),
        ("2025-04-08 07:30:00-05", 7.5, 0),
        ("2025-04-08T07:30-08:00", 7.5, 0),
        ("2025-04-08 07:30 -0500", 7.5, 0),
        ("Tue Apr 08 2025 07:30:00 GMT+0200 (CEST)", 7.5, 0),
        ("Tue Apr 8 07:30:00 2025", 7.5, 0),
        ("08.04.2025 07.30", 7.5, 0),
        ("20250408 0730", 7.5, 0),
        ("202504080730", 7.5, 0),
    ],
)
def test_a_time_is_understood_whole(text, hour, hours):
    assert moment_of(text, DAY_FIRST)[1:] == (3600 * hour, 3600 * hours)


@pytest.mark.parametrize("odd", ["7:75", "7:15-8:1", "07:15 08:15", "715", "7:5"])
def test_a_time_that_is_not_is_refused(odd):
    with refusing("unclear_time") as found:
        kept(["07:00", "07:30", odd], "07:00..08:00")
    assert found[0].rows == [3] and odd in found[0]


def test_a_date_that_is_not_understood_is_refused_but_a_label_is_not():
    with refusing("unclear_time") as found:
        kept(["8 Apr 2025", "8 Mai 2025"], "2025-04-01..2025-05-31")
    assert found[0].rows == [2] and "8 Mai 2025" in found[0]
    cells = ["07:00", "07:30", "08:30", "Total", "24h", "12H(7-19)", ""]
    assert kept(cells, "07:00..08:00") == (cells[:2], [])


def test_an_interval_has_to_lie_within_the_range():
    for hour in "07:00..08:00", "07:00..07:59", "0700..0800", "7am..8am":
        assert kept(QUARTERS, hour) == (QUARTERS[1:5], [])
    assert kept(QUARTERS, "07:00..07:30") == (QUARTERS[1:3], [])
    assert kept(QUARTERS, "07:15") == kept(QUARTERS, "07:15-07:30") == (["07:15-07:30"], [])
    assert kept(["07:00-08:00", "07:00-19:00"], "07:00..08:00") == (["07:00-08:00"], [])
    dated = [f"2025-04-08 {quarter}" for quarter in QUARTERS]
    assert kept(dated, "2025-04-08 07:00..2025-04-08 08:00") == (dated[1:5], [])


def test_a_range_that_cuts_an_interval_is_refused():
    cells, found = kept(QUARTERS, "07:00..07:45")
    assert cells == QUARTERS[1:5] and found["cut_interval"].ids == ["07:45-08:00"]
    cells, found = kept(QUARTERS, "07:10..07:45")
    assert cells == QUARTERS[2:4] and found["cut_interval"].ids == ["07:00-07:15"]


def test_a_range_may_wrap_round():
    assert kept(HOURS, "19:00..06:00") == (HOURS[:7] + HOURS[19:], [])
    assert kept(HOURS, "10:00..11:00", "23:00..01:00")[0] == [HOURS[n] for n in (0, 1, 10, 11, 23)]
    assert kept(HOURS, "19:00..06:00", "05:00..12:00")[0] == HOURS[5:7]
    assert kept(range(24), "22..1", name="hour")[0] == [0, 1, 22, 23]
    week = [f"2025-04-{day:02}" for day in range(6, 13)]
    assert kept(week, "Sun..Thu") == (week[:5], [])
    for cells, falling in (week, "2025-04-09..2025-04-07"), ([2020, 2025], "2024..2021"):
        with refusing("bad_range") as found:
            kept(cells, falling, name="when")
        assert "..".join(reversed(falling.split(".."))) in found[0]
    with refusing("bad_range") as found:
        kept(HOURS, "07:00..late")
    assert "07:00..late" in found[0] and "late..07:00" not in found[0]


def test_what_only_the_whole_column_tells():
    stamps = ["2025-04-08 23:00", "2025-04-09", "2025-04-09 01:00", "2025-04-09 02:00"]
    assert kept(stamps, "23:00..01:00")[0] == stamps[:3]
    zoned = [f"2025-04-08 {hour}-05:00" for hour in HOURS]
    assert kept(zoned, "07:00..08:00")[0] == zoned[7:9]
    assert kept(["0", "15", "", "100", "1500"], "00:00..00:45")[0] == ["0", "15"]
    assert kept(["0", "0.25", "0.5"], "00:00..06:00")[0] == ["0", "0.25"]
    for unclear in [7, 8, 9], [7.0, 7.25, 7.5]:
        with refusing("nothing_left"):
            kept(unclear, "07:00..08:00")


def twelve(minutes):
    return f"{(minutes // 60 - 1) % 12 + 1}:{minutes % 60:02}"


def half(minutes):
    return "AP"[minutes // 720 % 2] + "M"


POINTS = [
    lambda at: f"{at // 60:02}{at % 60:02}",
    lambda at: at // 60 * 100 + at % 60,
    lambda at: f"{at // 60}.{at % 60:02}",
    lambda at: f"{at // 60}h{at % 60 or ''}",
    lambda at: round(at / 1440, 6),
    lambda at: f"{twelve(at)}:00.000 {half(at)}",
]
INTERVALS = [
    lambda at, end: f"{twelve(at)}-{twelve(end)}{half(end)}",
    lambda at, end: f"{twelve(at)} {half(at)} to {twelve(end)} {half(end)}",
    lambda at, end: f"{POINTS[0](at)}-{POINTS[0](end)}",
    lambda at, end: f"{at // 60}:{at % 60:02} - {(end - 1) // 60}:{(end - 1) % 60}",
]


@given(
    spelt=st.sampled_from(POINTS + INTERVALS),
    step=st.sampled_from([15, 30, 60]),
    first=st.integers(0, 23),
    hours=st.integers(1, 23),
)
def test_any_spelling_and_any_range_keep_the_right_rows(spelt, step, first, hours):
    starts = range(0, 1440, step)
    is_point = spelt in POINTS
    cells = [spelt(at) if is_point else spelt(at, at + step) for at in starts]
    right = [cells[at // step] for at in starts if (at - 60 * first) % 1440 < 60 * hours + is_point]
    assert kept(cells, f"{first}:00..{(first + hours) % 24}:00") == (right, [])
