"""The prior as it comes: by path, as a list, and with any lookups."""

import re

import h5py
import numpy as np
import pandas as pd
import pytest
from findings import options_in, refusing
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import command
from reading import inputs_of, warnings_in
from scipy.sparse import csr_array

import aeq_odpfe

IDS = np.arange(1, 6)
NAMES = np.array([b"West", b"East", b"North", b"Mill", b"South"])
GAP = -2147483647


def write_omx(file, lookups, attributes=None, axes=None, **cores):
    with h5py.File(file, "w") as omx:
        omx.attrs["OMX_VERSION"] = np.bytes_("0.2")
        omx.attrs["SHAPE"] = np.array(np.shape(next(iter(cores.values()))), "i4")
        for core, values in cores.items():
            omx[f"data/{core}"] = values
            omx[f"data/{core}"].attrs.update(attributes or {})
        for name, values in lookups.items():
            omx[f"lookup/{name}"] = values
        for name, axis in (axes or {}).items():
            omx[f"lookup/{name}"].attrs["DIM"] = axis
    return str(file)


def lookups_of(file):
    with h5py.File(file) as omx:
        return {name: values[:].tolist() for name, values in omx["lookup"].items()}


def prior_of(case, matrix, **options):
    return inputs_of(case, counts=case.counts, matrix=str(matrix), **options).model.priors[0]


def test_by_path_or_lying_in_the_folder(village, tmp_path, monkeypatch):
    file = write_omx(village.folder / "matrices" / "AM.omx", {"taz": IDS}, trips=village.truth)
    for name in "am", "AM.omx", file:
        assert np.array_equal(prior_of(village, name), village.truth)
    assert village.refused("--overwrite", matrix="am", name="AM").codes == ["replaces_input"]
    assert village.refused(matrix="pm.omx")["unknown_matrix"].ids == ["pm.omx"]

    monkeypatch.chdir(tmp_path)
    write_omx(tmp_path / "prior", {"taz": IDS}, trips=village.truth)
    assert np.array_equal(prior_of(village, "prior"), village.prior)  # the project's comes first
    write_omx(tmp_path / "here.omx", {"taz": IDS}, trips=village.prior)
    village.estimate("--check=none", matrix="here.omx")
    (tmp_path / "a.yml").write_text("matrix: here.omx\nproject: project\ncounts: counts.csv")
    (tmp_path / "b.yml").write_text(command("settings", village.folder, "new")[1])
    monkeypatch.chdir(village.folder)
    for name in "a", "b":
        assert command("estimate", "--config", f"../{name}.yml", "--name", name)[0] == 0
        assert np.array_equal(village.matrix(name), village.matrix())


def test_a_list_of_trips(shared_village, tmp_path):
    case = shared_village
    listed = pd.DataFrame(case.prior, IDS, IDS).stack().rename_axis(["origin", "destination"])
    listed = listed[listed > 0].rename("trips").reset_index()
    file = tmp_path / "trips.csv"

    def read(table, **options):
        table.to_csv(file, index=False)
        return prior_of(case, file, **options)

    assert np.array_equal(read(listed), case.prior)
    assert np.array_equal(read(listed.set_axis(["O", "D", "AM car"], axis=1)[::-1]), case.prior)
    assert np.array_equal(read(pd.concat([listed, listed])), case.prior)
    more = listed.assign(trips=listed["trips"] / 2)
    assert np.array_equal(read(pd.concat([listed, more])), 1.5 * case.prior)
    classes = listed.rename(columns={"trips": "car"}).assign(time=5)
    assert np.array_equal(read(classes, core="car"), case.prior)
    with refusing("several_cores") as found:
        read(classes)
    assert "--core" in options_in(found[0])
    with refusing("zones_differ") as found:
        read(listed.replace({"origin": {2: 9}}))
    assert (found[0].rows, found[0].ids) == ([6, 7, 8, 9], [9])
    with refusing("negative_value") as found:
        read(listed.assign(trips=listed["trips"].where(listed.index > 0, -1)))
    assert found[0].rows == [2]
    with refusing("columns_needed") as found:
        read(listed.drop(columns="origin"))
    assert "origin" in found[0].ids


@settings(max_examples=15)
@given(st.permutations(range(7)), st.permutations(range(7)), st.sampled_from([int, float, "S"]))
def test_any_order_with_spare_zones_and_other_lookups(
    shared_village, tmp_path_factory, rows, columns, kind
):
    ids = np.array([*IDS, 77, GAP])
    trips = np.pad(shared_village.prior, (0, 2))
    lookups = {"a_names": np.r_[NAMES, NAMES[:2]], "county": np.full(7, 2)}
    lookups |= {"from": ids[rows].astype(kind), "to": ids[columns]}
    file = tmp_path_factory.mktemp("omx") / "a.omx"
    write_omx(file, lookups, axes={"from": 0, "to": 1}, trips=trips[np.ix_(rows, columns)])
    assert np.array_equal(prior_of(shared_village, file), shared_village.prior)


def test_the_new_matrix_has_the_priors_rows_and_lookups(village, tmp_path):
    order = [5, 3, 1, 0, 4, 2]
    lookups = {"name": np.r_[NAMES, [b"Spare"]][order], "taz": np.r_[IDS, 9][order]}
    lookups["part"] = np.array([GAP, GAP, 2, 1, GAP, 3])
    file = write_omx(
        tmp_path / "a.omx", lookups, trips=np.pad(village.prior, (0, 1))[np.ix_(order, order)]
    )
    village.estimate("--check=none")
    village.estimate("--check=none", "--uncertainty", matrix=file, name="b")
    assert np.array_equal(
        village.matrix("b"), np.pad(village.matrix(), (0, 1))[np.ix_(order, order)]
    )
    aeq_odpfe.carry_over(village.folder, "prior", "new", file, "c")
    assert village.matrix("c") == pytest.approx(village.matrix("b"))
    for name in "b", "b_std", "c":
        assert lookups_of(village.folder / "matrices" / f"{name}.omx") == lookups_of(file)


def test_lookups_that_disagree_have_to_be_chosen_from(shared_village, tmp_path):
    file = write_omx(
        tmp_path / "a.omx", {"index": IDS, "taz": IDS[::-1]}, trips=shared_village.prior
    )
    with refusing("ambiguous_lookup") as found:
        prior_of(shared_village, file)
    assert found[0].ids == ["index", "taz"] and "--lookup" in options_in(found[0])
    assert np.array_equal(
        prior_of(shared_village, file, lookup="taz"), shared_village.prior[::-1, ::-1]
    )
    with refusing("unknown_lookup") as found:
        prior_of(shared_village, file, lookup="tas")
    assert "'tas'" in found[0] and "'taz'" in found[0]


def test_without_a_lookup(village, tmp_path):
    labelled = write_omx(tmp_path / "b.omx", {"name": NAMES}, trips=village.prior)
    with refusing("unusable_lookup"):
        prior_of(village, labelled)
    file = write_omx(tmp_path / "a.omx", {}, trips=village.prior)
    inputs = inputs_of(village, counts=village.counts, matrix=file)
    assert inputs.warnings[0].code == "no_lookup" and "1 to 5" in inputs.warnings[0]
    assert np.array_equal(inputs.model.priors[0], village.prior)
    village.sql("UPDATE nodes SET node_id = 500 WHERE node_id = 5")
    assert "--lookup ascending" in village.refused(matrix=file)["unusable_lookup"]
    assert np.array_equal(prior_of(village, file, lookup="ascending"), village.prior)


@pytest.mark.parametrize(
    "lookups, size, code, named",
    [
        ({"a": [GAP, GAP, 3, 4, 51], "b": [1, 2, 3, 4, 51]}, 5, "zones_differ", r"\D*5\D+51\D*$"),
        ({"taz": [1, 2, 3, 4, 4]}, 5, "zones_differ", r"\D*5\D+4\D*$"),
        ({"taz": [1, 2, 3, 4, 5, 6]}, 6, "zones_differ", r"\D*6\D*$"),
        ({"taz": IDS[:, None]}, 5, "unusable_lookup", r".*\(5, 1\)"),
    ],
)
def test_zones_that_do_not_match(shared_village, tmp_path, lookups, size, code, named):
    with refusing(code) as found:
        prior_of(
            shared_village, write_omx(tmp_path / "a.omx", lookups, trips=np.ones((size, size)))
        )
    assert re.search(f"a.omx{named}", found[code])


@pytest.mark.parametrize("missing", [-1, 99999, -3.4e38])
def test_a_stated_missing_value_is_nan(shared_village, tmp_path, missing):
    case = shared_village
    trips = case.prior.astype("float32")
    trips[0, 3] = missing
    file = write_omx(
        tmp_path / "a.omx", {"taz": IDS, "zone_name": NAMES}, {"NA": [missing]}, trips=trips
    )
    with refusing("nan_cells") as found:
        prior_of(case, file)
    assert "1 to 4" in found[0] and "--nan-as-zero" in options_in(found[0])
    assert np.array_equal(prior_of(case, file, nan_as_zero=True), trips * (trips != trips[0, 3]))


def test_a_zone_id_beyond_32_bits(village, tmp_path):
    ids = [1, 2, 3, 4, 123456789012]
    village.sql("UPDATE nodes SET node_id = ? WHERE node_id = 5", ids[-1])
    village.estimate(matrix=write_omx(tmp_path / "a.omx", {"taz": ids}, trips=village.prior))
    assert lookups_of(village.folder / "matrices" / "new.omx") == {"taz": ids}


def test_refusals_name_their_way_out(village):
    village.add_matrix(
        "a", low=0.3 * village.prior, mid=0.5 * village.prior, high=0.2 * village.prior
    )
    assert "--core" in options_in(village.refused(matrix="a")["several_cores"])
    village.estimate("--core", "low,mid,high", matrix="a")
    village.add_matrix("b", trips=0 * village.prior)
    assert "--grow-zeros" in options_in(village.refused(matrix="b", name="c")["no_trips"])
    village.estimate("--grow-zeros", 100, matrix="b", name="c")


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
def test_many_cores(village):
    cores = {f"c{number}": village.prior / 23 for number in range(23)}
    village.add_matrix("a", **cores)
    village.estimate("--core", ",".join(cores), "--uncertainty", "--check", "after", matrix="a")
    assert len(village.table("new_links").columns) > 23 * 6


def test_a_list_of_several_classes_in_every_command(village):
    pairs = pd.DataFrame(village.prior, IDS, IDS).stack().rename_axis(["origin", "destination"])
    file = village.write("trips.csv", pd.DataFrame({"car": pairs, "van": pairs / 9}).reset_index())
    village.estimate("--check=none", "--core", "car,van", matrix=file)
    aeq_odpfe.carry_over(village.folder, str(file), "new", str(file), "carried")
    assert village.matrix("carried", "van") == pytest.approx(village.matrix("new", "van"))
    assert village.command("compare", "--with", file, "--core=car,van", matrix="new")[0] == 0
    unknown = village.refused("--core", "car,vam", matrix=file)["unknown_core"]
    assert "'vam'" in unknown and "'van'" in unknown
    assert warnings_in(village, "--core", "car", matrix=file)["columns_not_read"].ids == ["van"]


def test_overruling_a_lookup_is_warned_of(village):
    village.add_matrix("back", IDS[::-1], trips=village.prior[::-1, ::-1])
    assert (
        "'taz'" in warnings_in(village, "--lookup", "ascending", matrix="back")["lookup_overruled"]
    )


def test_sparse_cores_beside_dense_ones(village, tmp_path):
    file = write_omx(tmp_path / "a.omx", {"main_index": IDS.astype("u8")}, van=village.prior)
    cars = csr_array(np.triu(village.truth).astype("f4"))
    with h5py.File(file, "a") as omx:
        group = omx.create_group("sparse/car")
        group.update(row_index=cars.indptr, col_index=cars.indices, data=cars.data)
        group.attrs["FORMAT"] = "csr"
    of_cars = {"core": "car", "columns": "count:car=count", "grow_zeros": 1}
    assert np.array_equal(prior_of(village, file, **of_cars), cars.toarray())
    assert np.array_equal(prior_of(village, file, core="van"), village.prior)
    with h5py.File(file, "a") as omx:
        omx["sparse/car/col_index"][0] = 9
    with refusing("unreadable_matrix") as found:
        prior_of(village, file)
    assert "a.omx" in found[0]
