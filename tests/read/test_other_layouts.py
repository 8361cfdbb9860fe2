"""The prior as a square table, and in the text formats of other tools."""

import re

import h5py
import numpy as np
import pandas as pd
import pytest
from findings import refusing
from reading import inputs_of

TRIPS = np.zeros((5, 5))
TRIPS[0, 1:4] = 400, 240.5, 3
TRIPS[1, 0] = 1160
TRIPS[4, 2] = 5
CELLS = [(o + 1, d + 1, TRIPS[o, d]) for o, d in np.argwhere(TRIPS)]
SQUARE = pd.DataFrame(TRIPS, range(1, 6), range(1, 6))


def prior_of(case, file, **options):
    """Some zones have no trips here, though the counts have traffic there."""
    inputs = inputs_of(case, counts=case.counts, matrix=str(file), grow_zeros=1, **options)
    return inputs.model.priors[0]


def with_totals(square, label="Total"):
    square = square.assign(**{str(label): square.sum(axis=1)})
    return pd.concat([square, square.sum().to_frame(label).T])


WRITERS = {
    "plain.csv": SQUARE.to_csv,
    "shuffled.csv": SQUARE.iloc[[3, 1, 4, 0, 2], ::-1].rename_axis("from/to").to_csv,
    "transposed.csv": SQUARE.T.rename_axis("Destination \\ Origin").to_csv,
    "totals.csv": lambda file: with_totals(SQUARE, "Summe").to_csv(file, sep=";", decimal=","),
    "numbered_totals.csv": with_totals(SQUARE, 9999).to_csv,
    "blanks.txt": lambda file: SQUARE.where(SQUARE > 0).to_csv(file, sep="\t"),
    "from_r.txt": lambda file: SQUARE.to_csv(file, sep=" ", index_label=False),
    "names.csv": SQUARE.assign(name=list("abcde"))[["name", *SQUARE]].to_csv,
    "book.xlsx": lambda file: with_totals(SQUARE).to_excel(file, startrow=2),
    "margin.xlsx": lambda file: SQUARE.to_excel(file, startrow=1, startcol=2),
    "frame.parquet": SQUARE.rename(columns=str).to_parquet,
    "packed.csv.gz": SQUARE.to_csv,
    "bare.csv": lambda file: SQUARE.to_csv(file, header=False, index=False),
    "origins_only.csv": lambda file: SQUARE.iloc[::-1, ::-1].to_csv(file, header=False),
    "figure_in_the_corner.csv": SQUARE.rename_axis("5").to_csv,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_square_table(shared_village, tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert np.array_equal(prior_of(shared_village, tmp_path / name), TRIPS)


def test_faults_in_a_square_table(shared_village, tmp_path):
    faults = [
        ("wrong_total", [], "'Total'", SQUARE.assign(Total=SQUARE[1] + 7)),
        ("not_a_number", [3], "'many'", SQUARE.astype(object).replace(1160, "many")),
        ("zone_twice", [], "4", SQUARE.rename(index={5: 4})),
        ("zones_differ", [], "5.*7", SQUARE.rename(index={5: 7}, columns={5: 7})),
        ("columns_needed", [], "Z1", SQUARE.rename(index="Z{}".format, columns="Z{}".format)),
        ("wrong_total", [], "''", SQUARE.rename(columns={1: ""}).rename_axis("zone")),
        ("columns_needed", [], "origin", SQUARE.rename(columns="Z{}".format)),
    ]
    for code, rows, named, square in faults:
        square.to_csv(tmp_path / "square.csv")
        with refusing(code) as found:
            prior_of(shared_village, tmp_path / "square.csv")
        assert found[code].rows == rows and re.search(f"square.csv.*{named}", found[code])


def lines(pattern, factor=1):
    return "".join(pattern.format(o, d, trips / factor) + "\n" for o, d, trips in CELLS)


IN_ROWS = "\n".join(f"* zone\n{' '.join(map(str, row))}" for row in TRIPS)
TEXTS = {
    "o.fma": "$O;D3\n* From To\n7.00 8.00\n* Factor\n2.00\n"
    + lines("{} {} {}", 2)
    + "$NAMES\n1 'a'",
    "or.fma": "$OMR;D2\n* type\n4\n7.00 8.00\n1.0\n" + lines("  {}  {}  {}"),
    "v.mtx": f"$V;D3\n* From To\n0 24\n* Factor\n1\n* Zones\n5\n1 2 3\n4 5\n{IN_ROWS}",
    "emme.311": "c made\nt matrices\nd matrix=mf07\na matrix=mf07 am 0 town\n"
    + lines(" {} {}: {}"),
    "trips.tntp": "<NUMBER OF ZONES> 5\n<END OF METADATA>\n\n" + lines("Origin {}\n {} : {};"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_the_text_formats_of_other_tools(shared_village, tmp_path, name):
    (tmp_path / name).write_text(TEXTS[name])
    assert np.array_equal(prior_of(shared_village, tmp_path / name), TRIPS)
    (tmp_path / name).write_text(TEXTS[name].replace("1160.0", "").replace("580.0", ""))
    with refusing("unreadable_matrix") as found:
        prior_of(shared_village, tmp_path / name)
    assert re.search(f"{name}.*(Visum|Emme|TNTP).*OMX", found[0])


def test_omx_files_of_other_libraries(shared_village, tmp_path):
    with h5py.File(tmp_path / "java.omx", "w") as omx:
        omx["data/car"] = TRIPS[:, ::-1]
        for axis, name in enumerate(["rows", "columns"]):
            omx[f"lookup/{name}"] = np.arange(1, 6)[:: 1 - 2 * axis]
            omx[f"lookup/{name}"].attrs["dim"] = axis
    assert np.array_equal(prior_of(shared_village, tmp_path / "java.omx"), TRIPS)
    with h5py.File(tmp_path / "group.omx", "w") as omx:
        omx["data/am/car"] = TRIPS
    with refusing("unreadable_matrix") as found:
        prior_of(shared_village, tmp_path / "group.omx")
    assert "'am'" in found[0]


@pytest.mark.parametrize("title", ["", "Trips\n", "Morning, cars\n\n"])
@pytest.mark.parametrize("pattern", ["{},{},{}", "{}, {}, {}", "{:5}{:5}{:10.3f}", "{};{};{}"])
def test_a_list_without_a_header(shared_village, tmp_path, pattern, title):
    text = lines(pattern).replace(".", "," if ";" in pattern else ".")
    (file := tmp_path / "list.txt").write_text(title + text)
    assert np.array_equal(prior_of(shared_village, file), TRIPS)
    assert np.array_equal(prior_of(shared_village, file, columns="origin=1,destination=2"), TRIPS)


def test_a_list_without_a_header_loses_nothing(shared_village, tmp_path):
    (file := tmp_path / "list.csv").write_text("1,2,3\n2,3,1\n3,1,2\n")
    assert prior_of(shared_village, file)[:3, :3].tolist() == [[0, 3, 0], [0, 0, 1], [2, 0, 0]]
    for first in "2,3\n", "2,3,NA\n":
        file.write_text(first + lines("{},{},{}"))
        with refusing("nan_cells") as found:
            prior_of(shared_village, file)
        assert "2 to 3" in found[0]
    file.write_text(lines("{},{},1,{}"))
    with refusing("several_cores") as found:
        prior_of(shared_village, file)
    assert "column 3, column 4" in found[0]
    assert np.array_equal(prior_of(shared_village, file, core="column 4"), TRIPS)


def test_names_that_hold_our_words(shared_village, tmp_path):
    header = "Survey Month,Origin Zone No,Destination Zone No,Mean Trips,All Origin Trips\n"
    (file := tmp_path / "list.csv").write_text(header + lines("May,{},{},{},9"))
    with refusing("columns_needed") as found:
        prior_of(shared_village, file)
    assert "Survey Month, Origin Zone No, Destination Zone" in found[0]
    columns = "origin=Origin Zone No,destination=Destination Zone No,trips=Mean Trips"
    assert np.array_equal(prior_of(shared_village, file, columns=columns), TRIPS)
