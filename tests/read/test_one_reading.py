"""A prior is read whole and rightly, or else refused with the option that says what is meant."""

import sqlite3
from contextlib import closing

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from findings import options_in, refused, refusing
from host import IS_2
from networks import command
from reading import inputs_of

import aeq_odpfe


def as_list(matrix):
    origin, destination = np.nonzero(matrix)
    trips = matrix[origin, destination]
    return pd.DataFrame({"origin": origin + 1, "destination": destination + 1, "trips": trips})


def prior_of(case, matrix, **options):
    return sum(inputs_of(case, counts=case.counts, matrix=str(matrix), **options).model.priors)


@pytest.mark.parametrize("other", [10, 1, 0.001], ids=["a day's", "a copy", "a skim"])
def test_several_cores_have_to_be_named(sioux, other):
    sioux.add_matrix("two", car=sioux.prior, other=other * sioux.prior)
    problem = sioux.refused(matrix="two")["several_cores"]
    assert problem.ids == ["car", "other"] and options_in(problem) == {"--core"}
    assert prior_of(sioux, "two", classes=[{"name": "car"}]) == pytest.approx(sioux.prior)


def test_a_filter_that_was_left_on_loses_no_trips(sioux, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["origin", "destination", "trips"])
    for number, row in enumerate(as_list(sioux.prior).itertuples(index=False), 2):
        book.active.append(list(row))
        book.active.row_dimensions[number].hidden = bool(row.trips < 500)
    book.save(tmp_path / "prior.xlsx")
    assert prior_of(sioux, tmp_path / "prior.xlsx") == pytest.approx(sioux.prior)


def test_a_table_that_was_cut_short_and_one_that_says_zero(sioux, tmp_path):
    square = pd.DataFrame(sioux.prior, sioux.zones, sioux.zones)
    listed = as_list(sioux.prior).query("origin <= 22")
    file = tmp_path / "prior.csv"
    for table, has_index in (square[:22], True), (square.iloc[:, :22], True), (listed, False):
        table.to_csv(file, index=has_index)
        with refusing("matrix_cut_short") as found:
            prior_of(sioux, file)
        assert found[0].ids == [23, 24]
    square.loc[23:] = 0
    square.to_csv(file)
    assert prior_of(sioux, file) == pytest.approx(square.to_numpy())
    file.write_text(listed.to_csv(index=False) + "24,1,0")
    assert prior_of(sioux, file) == pytest.approx(square.to_numpy())


def test_labels_are_no_order_of_zones_in_any_matrix(sioux):
    sioux.add_matrix("labelled", trips=sioux.prior)
    with h5py.File(sioux.folder / "matrices/labelled.omx", "a") as file:
        del file["lookup/taz"]
        file["lookup/taz"] = np.sort([f"Z{zone}" for zone in sioux.zones]).astype("S")
    for options in {"matrix": "labelled"}, {"matrix": "prior", "upper": "labelled"}:
        with refusing("unusable_lookup") as found:
            prior_of(sioux, **options)
        assert options_in(found[0]) == {"--lookup"}
    assert prior_of(sioux, "labelled", lookup="ascending") == pytest.approx(sioux.prior)


def test_periods_in_one_list_are_chosen_or_added_up_on_purpose(sioux):
    parts = [
        as_list(0.6 * sioux.prior).assign(tod="AM"),
        as_list(0.5 * sioux.prior).assign(tod="PM"),
    ]
    file = sioux.write("list.csv", pd.concat(parts).assign(note="x"))
    with refusing("several_parts") as found:
        prior_of(sioux, file)
    assert found[0].ids == ["tod"] and options_in(found[0]) == {"--matrix-where"}
    for choice, share in ("AM", 0.6), ("AM,PM", 1.1), ("*", 1.1):
        read = prior_of(sioux, file, matrix_where=f"tod={choice}")
        assert read == pytest.approx(share * sioux.prior)


def test_copied_rows_count_once_and_single_trips_add_up(sioux):
    listed = as_list(sioux.prior)
    for again in listed, listed[100:200]:
        file = sioux.write("list.csv", pd.concat([listed, again]))
        assert prior_of(sioux, file) == pytest.approx(sioux.prior)
    records = as_list(sioux.truth / 100)
    records = records.loc[records.index.repeat(records["trips"])].eval("trips = 100 + origin")
    expected = sioux.truth / 100 * (100 + np.arange(1, 25))[:, None]
    assert prior_of(sioux, sioux.write("list.csv", records)) == pytest.approx(expected)


def test_a_matrix_from_a_table_is_saved_as_aequilibrae_assigns_it(yang, tmp_path):
    zones = [3, 1, 9, 4, 2]
    square = pd.DataFrame(yang.prior, yang.zones, yang.zones)
    square.reindex(index=zones, columns=zones, fill_value=0).to_csv(tmp_path / "prior.csv")
    yang.estimate(matrix=tmp_path / "prior.csv")
    yang.estimate(name="plain")
    with h5py.File(yang.folder / "matrices/new.omx") as file:
        assert file["lookup/main_index"][:].tolist() == yang.zones
    assert yang.matrix() == pytest.approx(yang.matrix("plain"))


def test_a_list_of_too_many_zones_is_refused_before_it_takes_memory(yang):
    yang.estimate()
    blocks = pd.DataFrame({"origin": range(1, 30_001), "destination": 1, "trips": 5})
    file = yang.write("blocks.csv", blocks)
    with refusing("too_many_zones"):
        aeq_odpfe.forecast(yang.folder, "new", file)
    with refusing("too_many_zones"):
        aeq_odpfe.carry_over(yang.folder, "prior", "new", str(file), "later")
    flags = "--estimate=new", "--name=later", "--max-memory=0.5", "--json"
    file = yang.write("blocks.csv", blocks[:9000])
    assert refused(*command("forecast", yang.folder, "--forecast", file, *flags)).codes == [
        "out_of_memory"
    ]


def test_a_name_that_meant_another_file_before_the_upgrade(request):
    case = request.getfixturevalue("yang" if IS_2 else "other")
    case.add_matrix("prior_2024", trips=0.9 * case.prior)
    (backup := case.folder / ".aequilibrae-backup-1").mkdir()
    with closing(sqlite3.connect(backup / "project_database.sqlite")) as db, db:
        db.execute("CREATE TABLE matrices AS SELECT 'prior' name, 'prior_2024.omx' file_name")
    with refusing("ambiguous_matrix"):
        prior_of(case, "prior")
    assert prior_of(case, "prior.omx") == pytest.approx(case.prior)
    assert prior_of(case, "prior_2024") == pytest.approx(0.9 * case.prior)
