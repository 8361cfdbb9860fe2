"""No matrix file loses trips without a word."""

import re

import numpy as np
import pandas as pd
import pytest
from findings import Found, refusing
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import inputs_of

from aeq_odpfe.read.other_tools import as_trip_list

SQUARE = pd.DataFrame(np.arange(101.0, 126).reshape(5, 5), range(1, 6), range(1, 6))
VISION = "$VISION\n* Firm\n$VERSION:VERSNR;FILETYPE;LANGUAGE;UNIT\n13.000;Att;ENG;KM\n*\n"
EMME = "t matrices\na matrix=mf1 "
TNTP = "<NUMBER OF ZONES> 5\n<TOTAL OD FLOW> {}\n<END OF METADATA>\n"
ROWS = "$VN\n2\n1 2\n* Obj 1 Sum = 40.5\n0 40.5\n* Obj 2 Sum = 7.0\n{} 0\n"


@pytest.fixture
def read(shared_village, tmp_path):
    def prior_and_warnings(text, **options):
        (file := tmp_path / "matrix.txt").write_text(text)
        case = shared_village
        inputs = inputs_of(case, counts=case.counts, matrix=str(file), grow_zeros=1, **options)
        return inputs.model.priors[0], Found(inputs.warnings)

    return prior_and_warnings


@pytest.mark.parametrize(
    "text",
    [
        VISION + "$ODPAIR:FROMZONENO;TOZONENO;MATVALUE(1)\n1;2;40.5\n2;1;7\n*\n$ZONE:NO\n1\n",
        VISION + "$BEZIEHUNG:NACHBEZNR\tVONBEZNR\tMATWERT(1)\n2\t1\t40,5\n1\t2\t7\n",
        EMME + "name=am default=0 descr='not default=5'\n all all: 0\n 1 2: 40.5\n 2 1 7\n",
        "a matrix=mf1 'peak 7 am' 0 cars\n 1 2:40.5\n 2 1:7\n",
        TNTP.format(48) + "Origin 1 2 : 40.5;\nOrigin 2\n1 : 7;\n",
        ROWS.format(7),
    ],
)
def test_what_is_read_whole(read, text):
    prior, _ = read(text)
    assert (prior[0, 1], prior[1, 0], prior.sum()) == (40.5, 7, 47.5)


@pytest.mark.parametrize(
    "text, named",
    [
        (VISION + "$ZONE:NO;NAME\n1;a\n", "Visum.*FROMZONENO"),
        ("$S;D3\n0 24\n1\n1 2 3\n", r"\$S"),
        ("$ON\n1 2 3\n$ON\n2 1 4\n", r"Visum\D+3\D*$"),
        ("$O;D3\n0 24\n1.0\n", r"Visum\D*$"),
        ("$O;D3\n0 24\n", r"Visum\D*$"),
        (ROWS.format(3), r"Visum\D+6\D+7\D+3\D*$"),
        (EMME + "am 0\n all all: 2\n 1 2: 10\n", r"Emme\D+3\D*$"),
        (EMME + "am 0\n 1 2: 10\n all 3: 7\n", r"Emme\D+4\D*$"),
        (EMME + "am 0\n 1 2: 10\n 2", r"Emme\D+4\D*$"),
        (EMME + "name=am descr=peak default = 5\n 1 2: 10\n", "Emme.*default"),
        (EMME + '"am peak" 5 cars\n 1 2: 10\n', "Emme.*default"),
        (TNTP.format(600.0) + "Origin 1\n2 : 100.0; 3 : 1", r"TNTP\D+2\D+600\D+101\D*$"),
    ],
)
def test_what_is_refused(read, text, named):
    """With the tool, and any line and figures."""
    with refusing("unreadable_matrix") as found:
        read(text)
    assert re.search(named, found[0])


@settings(max_examples=30)
@given(trips=st.lists(st.floats(20, 900), min_size=2, max_size=40), digits=st.integers(0, 4))
def test_a_total_allows_for_rounding_and_not_for_a_lost_cell(tmp_path_factory, trips, digits):
    file = tmp_path_factory.mktemp("tntp") / "trips.tntp"
    cells = [f"{zone} : {value:.{digits}f};" for zone, value in enumerate(trips, 1)]
    top = TNTP.format(f"{sum(trips):.2f}") + "Origin 1\n"
    file.write_text(top + " ".join(cells))
    rounded = [round(value, digits) for value in trips]
    assert [row.cells[2] for row in as_trip_list(file, None).rows] == rounded
    file.write_text(top + " ".join(cells[:-1]))
    with refusing("unreadable_matrix") as found:
        as_trip_list(file, None)
    assert re.search(r"TNTP\D+2\b", found[0])


@pytest.mark.parametrize("word", ["NaN", "NA", "#N/A", "null", "", "-"])
def test_a_missing_cell_of_a_square_table_is_no_zero(read, word):
    square = SQUARE.mask(SQUARE == 102)
    text = square.assign(Total=square.sum(axis=1)).to_csv(na_rep=word)
    is_missing = len(word) > 1
    assert np.array_equal(read(text, nan_as_zero=is_missing)[0], square.fillna(0))
    if is_missing:
        with refusing("nan_cells") as found:
            read(text)
        assert "1 to 2" in found[0]


def test_a_square_table_that_was_cut_short(read):
    text = SQUARE.to_csv()
    with refusing("row_cut_short") as found:
        read(text[: text.index(",124")])
    assert found[0].rows == [6]
    with refusing("matrix_cut_short") as found:
        read(SQUARE[:4].to_csv())
    assert found[0].ids == [5]
    with refusing("wrong_total"):
        read(text.replace("110.0", "110.0,77"))
    without_diagonal = SQUARE.mask(np.eye(5, dtype=bool))
    trimmed = without_diagonal.to_csv().replace(",\n", "\n")
    assert np.array_equal(read(trimmed)[0], without_diagonal.fillna(0))
