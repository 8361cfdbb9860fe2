"""Dates and times as values, and what they show of a sum. Each is tried on links and on turns."""

import datetime as dt

import pandas as pd
import pytest
from findings import Found, refusing
from reading import inputs_of

PLACES = {"counts": {"link_id": 1, "direction": "AB"}, "turns": {"from_link": 1, "to_link": 2}}
TUESDAY = dt.datetime(2025, 4, 8, 8)
QUARTERS = [TUESDAY + dt.timedelta(minutes=15 * number) for number in range(4)]
pytestmark = pytest.mark.parametrize("kind", PLACES)


def read(case, kind, table, **options):
    """The counts, and all warnings but that of their scale, since they are any numbers."""
    inputs = inputs_of(case, **{kind: pd.DataFrame(table).assign(**PLACES[kind])}, **options)
    return inputs.observations["count"].tolist(), Found(
        each for each in inputs.warnings if each.code != "off_scale"
    )


def days_later(days, moments=QUARTERS):
    return [moment + dt.timedelta(days) for moment in moments]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S+02:00",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y %Hh%M",
        "%a, %d %B %Y %H:%M",
        "%b %d, %Y %I %p",
        "%Y%m%d %H:%M",
        None,
        "serial",
    ],
)
def test_conditions_on_one_column_all_hold(shared_village, kind, spelling):
    stamps = [TUESDAY + dt.timedelta(day, hours=hour) for day in (0, 1, 42) for hour in (0, 5)]
    cells = [stamp.strftime(spelling) if spelling else stamp for stamp in stamps]
    if spelling == "serial":
        cells = [(stamp - dt.datetime(1899, 12, 30)) / dt.timedelta(1) for stamp in stamps]
    table = {"stamp": cells, "count": [1180, 700, 1220, 750, 900, 1]}
    for where in (
        ["stamp=2025-04-01..2025-04-30", "stamp=08:00"],
        ["stamp=Apr 8, 2025..Apr 9, 2025", "stamp=7:00..9:00", "stamp=7:30..23:00"],
        ["stamp=2025-04-08 08:00", "stamp=2025-04-09 08:00"],
        ["stamp=Tue..Wed", "stamp=8 AM", "stamp=1.4.2025..30.4.2025"],
    ):
        assert read(shared_village, kind, table, where=where, repeats="mean") == ([1200], [])


def test_day_or_month_is_asked_only_where_it_matters(shared_village, kind):
    table = {"date": ["08/04/2025", "09/04/2025", "04/08/2025"], "count": [100, 300, 900]}

    def mean(where, **options):
        return read(shared_village, kind, table, where=where, repeats="mean", **options)[0]

    assert mean("date=08/04/2025") == [100]
    assert mean("date=01/04/2025..30/04/2025") == [200]
    with refusing("unclear_dates") as found:
        mean("date=2025-04-01..2025-04-30")
    assert "--dates day-first" in found[0] and "--dates month-first" in found[0]
    assert mean("date=2025-04-01..2025-04-30", dates="month-first") == [900]


def test_a_sum_over_several_days(shared_village, kind):
    stamps = [*QUARTERS, *days_later(1), *days_later(2)[:3]]
    in_parts = {"Yr": 2025, "M": 4, "D": [s.day for s in stamps], "MM": [s.minute for s in stamps]}
    for when in {"stamp": stamps}, in_parts, {"when": [f"{stamp:%A}" for stamp in stamps]}:
        table = when | {"count": [190, 200, 201, 209, 240, 250, 251, 259, 1, 2, 4]}
        with refusing("several_days") as found:
            read(shared_village, kind, table, repeats="sum")
        assert found[0].rows == [1] and "--repeats daily-mean" in found[0]
        counts, warnings = read(shared_village, kind, table, repeats="daily-mean")
        assert counts == [900] and warnings["short_day"].rows == [9]
    night = {"stamp": [TUESDAY + dt.timedelta(hours=hour) for hour in (15, 16)], "count": [60, 45]}
    assert read(shared_village, kind, night, repeats="sum") == ([105], [])
    with refusing("dates_needed"):
        read(shared_village, kind, {"count": [1, 2]}, repeats="daily-mean")


def test_repeated_times_and_a_counter_that_was_down(shared_village, kind):
    twice = {"id": range(8), "stamp": QUARTERS * 2, "count": 200}
    counts, warnings = read(shared_village, kind, twice, repeats="sum")
    assert counts == [800] and warnings["exact_copies"].rows == [5, 6, 7, 8]
    revised = twice | {"count": [60] * 4 + [65] * 4}
    with refusing("repeated_time") as found:
        read(shared_village, kind, revised, repeats="sum", count_factor=None)
    assert found[0].rows == [1]
    lanes = twice | {"lane": [1] * 4 + [2] * 4}
    assert read(shared_village, kind, lanes, repeats="sum") == ([1600], [])

    down = {"stamp": [*QUARTERS, *days_later(1)], "count": [295, 0, 0, 305, 300, 290, 310, 301]}
    counts, warnings = read(shared_village, kind, down, repeats="daily-mean")
    assert counts == [1201] and warnings["counter_down"].rows == [2, 3]
    assert read(shared_village, kind, down, repeats="daily-mean", values="count:0=")[0] == [1201]
    quiet = {"stamp": QUARTERS, "count": [3, 0, 1, 5]}
    assert read(shared_village, kind, quiet, repeats="sum") == ([9], [])


def test_rows_that_total_others_in_any_language(shared_village, kind):
    counts = [1200, 570, 1200, 570, 1770]
    norwegian = {"lane": [1, 2, "Totalt mot byen", "Totalt mot havna", "Totalt"], "count": counts}
    assert read(shared_village, kind, norwegian, repeats="sum")[0] == [1770]
    by_time = {"start": ["07:00", "07:30", "Summe"], "count": [120, 57, 177]}
    assert read(shared_village, kind, by_time, repeats="sum")[0] == [177]

    hungarian = {"sáv": [1, 2, "Befelé", "Kifelé", "Összesen"], "count": counts}
    with refusing("likely_total") as found:
        read(shared_village, kind, hungarian, repeats="sum")
    assert '--where "sáv=1,2"' in found[0]
    two_stations = pd.concat(
        pd.DataFrame(hungarian).assign(station=name, count=[factor * each for each in counts])
        for name, factor in (("A", 1), ("B", 2))
    )
    assert read(shared_village, kind, two_stations, repeats="sum")[0] == [(1770 + 3540) / 2]
    by_chance = {"class of vehicle": ["van", "bus", "car"], "count": [2, 3, 5]}
    assert read(shared_village, kind, by_chance, repeats="sum") == ([10], [])


def test_times_without_a_colon(shared_village, kind):
    table = {"Time": ["0700", "0715", "0800"] * 2, "count": [190, 195, 1, 180, 200, 2]}
    options = {"repeats": "sum", "where": "Time=07:00..07:45"}
    with refusing("repeated_time") as found:
        read(shared_village, kind, table, count_factor=None, **options)
    assert found[0].rows == [1]
    assert read(shared_village, kind, table, count_factor=1, **options) == ([765], [])
    numbered = {"Interval": range(50, 170), "count": 10}
    assert read(shared_village, kind, numbered, repeats="sum") == ([1200], [])
