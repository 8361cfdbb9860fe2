"""Each table, and each list of trips, is read on its own terms."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import yaml
from findings import refusing
from networks import command
from reading import as_read, inputs_of, table, warnings_in

import aeq_odpfe
from aeq_odpfe.core.option_types import as_values
from aeq_odpfe.core.settings_file import read_settings_file
from aeq_odpfe.core.validation import make_settings


def test_a_tables_own_options_replace_the_flags_for_it_alone(yang):
    daily = table("ID AADT year \n 1 2250 2024 \n 1 9 2023")
    found = as_read(
        yang,
        counts=[
            {
                "file": daily,
                "columns": "link_id=ID,count=AADT",
                "factor": 0.1,
                "where": "year=2024",
            },
            table("link_id count year \n 2 60 2023 \n 2 9 2024"),
        ],
        turns={"file": table("from_link to_link count \n 1 5 90 \n 1 5 110"), "repeats": "sum"},
        trip_ends={"file": table("zone production \n X 3500"), "factor": 0.1, "values": "zone:X=1"},
        trip_lengths=table("from_length to_length count \n 0 _ 600"),
        where="year=2023",
        count_factor=2,
    )
    assert list(found.values()) == pytest.approx([225, 120, 400, 350, 600])
    assert not daily.attrs


def test_sectors_and_frozen_cells_can_be_filtered(yang):
    sectors = table("TAZ sector year \n 1 a 1 \n 2 a 1 \n 3 b 1 \n 4 b 1 \n 1 c 2")
    options = {"columns": {"zone": "TAZ"}, "where": {"year": 1}}
    found = inputs_of(yang, counts=yang.counts, sectors={"file": sectors, **options})
    assert found.sectors.names == ["a", "b"]


@pytest.mark.parametrize(
    ("options", "code", "ids", "named"),
    [
        ({"turns": {"where": "a=1"}}, "bad_value", ["turns"], "`file`"),
        ({"turns": {"file": "t.csv", "factr": 2}}, "unknown_option", ["factr"], "'factor'"),
        ({"turns": {"file": "t.csv", "factor": -1}}, "bad_value", ["count_factor"], "-1"),
        (
            {"trip_ends": {"file": "t.csv", "repeats": "sum"}},
            "idle_option",
            ["repeats"],
            "trip_ends",
        ),
        ({"matrix": {"file": "prior", "where": "a=1"}}, "idle_option", ["where"], "'prior'"),
        ({"matrix_where": "a=1"}, "idle_option", ["where"], "'prior'"),
        (
            {"trip_ends": {"file": table("zone production \n 1 300"), "where": "a=1"}},
            "unknown_column",
            ["a"],
            "--where",
        ),
    ],
)
def test_options_that_cannot_apply_are_refused(shared_yang, options, code, ids, named):
    with refusing(code) as found:
        inputs_of(shared_yang, counts=shared_yang.counts, **options)
    assert found[code].ids == ids and named in found[code]


def trip_list(case, **shares):
    origin, destination = np.nonzero(case.prior)
    cells = pd.DataFrame({"origin": origin + 1, "destination": destination + 1})
    trips = case.prior[origin, destination]
    parts = [cells.assign(part=name, trips=share * trips) for name, share in shares.items()]
    return case.write("list.csv", pd.concat(parts))


def test_a_list_of_trips_is_filtered_and_never_added_to_its_own_total(yang):
    file = trip_list(yang, morning=1, evening=2, day=3)
    total = yang.refused(matrix=file)["total_among_parts"]
    assert "'day'" in total and "'part'" in total
    found = yang.estimate("--matrix-where", "part=morning", matrix=file)
    assert (found["trips"]["before"], found["warnings"]) == (600, [])
    found = yang.refused("--matrix-where=prat=a", matrix=file, name="b")
    assert "'prat'" in found["unknown_column"]
    file = trip_list(yang, work=0.5, other=0.5)
    assert yang.refused(matrix=file, name="b")["several_parts"].ids == ["part"]
    assert "repeated_pairs" in warnings_in(yang, "--matrix-where=part=*", matrix=file).codes


def test_periods_and_a_forecast_share_one_list_and_the_settings_repeat_the_run(yang):
    file = trip_list(yang, am=0.4, pm=0.3, later=0.5)
    periods = [
        {"name": "am", "matrix": {"file": file.name, "where": {"part": "am"}}},
        {"name": "pm", "matrix": {"file": file.name, "where": "part=pm", "factor": 2}},
    ]
    yang.write("halves.csv", yang.counts.eval("count = count / 2"))
    job = {"project": "project", "counts": {"file": "halves.csv", "factor": 2}, "periods": periods}
    (config := file.with_name("job.yml")).write_text(json.dumps(job | {"name": "new"}))
    (found,) = aeq_odpfe.run_jobs(config, check="none")
    assert [of["trips"]["before"] for of in found["periods"].values()] == pytest.approx([240, 360])

    status, out, err = command("settings", yang.folder, "new")
    assert (status, err) == (0, "") and yaml.safe_load(out)["counts"][0]["factor"] == 2
    (again := yang.folder / "again.yml").write_text(out)
    assert command("estimate", "--config", again, "--name=again")[0] == 0
    assert np.array_equal(yang.matrix("again_pm"), yang.matrix("new_pm"))

    flags = "--check=none", "--matrix-where=part=am", "--count-factor=0.4"
    yang.estimate(*flags, matrix=file, name="peak")
    for later in (
        {"forecast": file, "matrix_where": "part=later"},
        {"forecast": {"file": file, "where": {"part": "pm"}, "factor": 0.5 / 0.3}},
    ):
        found = aeq_odpfe.forecast(yang.folder, "peak", **later)
        assert found.summary["matrix"]["before"] == pytest.approx(300)


def test_a_retired_key_opens_in_a_settings_file_and_is_refused_in_python(tmp_path):
    (file := tmp_path / "old.yml").write_text(
        "count_factor: 3\ncounts: [{file: a.csv, count_factor: 2}]\n"
        "jobs: [{periods: [{name: am, matrix: {file: prior, count-factor: 4}}]}]"
    )
    (values,) = read_settings_file(file)
    stated = as_values(make_settings({}, in_file=values))
    assert stated["count_factor"] == 3
    assert stated["counts"] == [{"file": str(tmp_path / "a.csv"), "factor": 2}]
    assert stated["periods"][0]["matrix"] == {"file": "prior", "factor": 4}
    with refusing("unknown_option") as found:
        make_settings({"counts": {"file": "a.csv", "count_factor": 2}})
    assert "'factor'" in found[0]


def test_own_options_survive_being_sent_to_a_worker():
    settings = make_settings({"counts": {"file": "a.csv", "where": "day=Tue"}})
    sent = pickle.loads(pickle.dumps(settings))
    assert as_values(sent)["counts"] == [{"file": "a.csv", "where": ["day=Tue"]}]
