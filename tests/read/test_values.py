"""Words and codes for directions, and saying what values mean."""

import pandas as pd
import pytest
from findings import options_in, refusing
from reading import as_read, inputs_of, table
from village import sites

# Church Lane, link 16, is drawn northwards, and High Street, link 1, eastwards.
BY_DIRECTION = {"link 16 AB": 460, "link 16 BA": 350, "link 1 AB": 1200, "link 1 BA": 570}


def with_words(column, words):
    return pd.DataFrame({"link_id": [16, 16, 1, 1], column: words, "count": BY_DIRECTION.values()})


@pytest.mark.parametrize("column", ["direction", "heading"])
def test_from_one_point_to_another(shared_village, column):
    arrows = with_words(column, ["S->N", "north to south", "W→E", "E > W"])
    assert as_read(shared_village, arrows) == BY_DIRECTION
    pairs = with_words(column, ["SN", "NS", "W-E", "E-W"])
    offer = f"{column}:SN=N,{column}:NS=S,{column}:W-E=E,{column}:E-W=W"
    for kind in "counts", "link_totals":
        with refusing("heading_pairs") as found:
            as_read(shared_village, **{kind: pairs.assign(name=list("abcd"))})
        assert f"--values {offer} " in found[0]
    assert as_read(shared_village, pairs, values=offer) == BY_DIRECTION


def test_words_for_both_ways(shared_village):
    for word in "NS", "N/S", "NORTHBOUND AND SOUTHBOUND", "NB & SB", "S<->N":
        inputs = inputs_of(shared_village, counts=sites((5, 250, word, 810)))
        assert inputs.observations["site"].tolist() == ["link 16 both ways"]
    unclear = sites((5, 250, "SN", 810))
    with refusing("heading_pairs") as found:
        as_read(shared_village, unclear)
    assert found[0].ids == ["SN"]
    assert as_read(shared_village, unclear, values="heading:SN=both") == {"link 16 both ways": 810}


def test_small_whole_numbers_are_no_degrees(shared_village):
    codes = with_words("heading", [1, 5, "03", 7.0])
    for kind in "counts", "link_totals":
        with refusing("heading_codes") as found:
            as_read(shared_village, **{kind: codes.assign(name=list("abcd"))})
        assert "--values heading:03=...," in found[0]
    with refusing("heading_codes") as found:
        as_read(shared_village, codes, values="heading:1=N,heading:5=S")
    assert "03, 7" in found[0] and "heading:1" not in found[0]
    assert as_read(shared_village, codes, values="heading:1=N,5=S,3=E,7=W") == BY_DIRECTION
    assert as_read(shared_village, with_words("heading", [5, 185, 90, 270])) == BY_DIRECTION

    one_two = with_words("direction", [1, 2, 1, 2])
    with refusing("unknown_value") as found:
        as_read(shared_village, one_two)
    assert found[0].rows == [2, 4] and '--values "direction:2=..."' in found[0]
    assert as_read(shared_village, one_two, values={"direction": {2: "BA"}}) == BY_DIRECTION


def test_each_column_of_counts_with_its_own_headings(shared_village):
    rows = [(5, 250, "N", "S", 460, 350), (-250, 5, "O", "W", 1200, 570)]
    counts = sites(*rows, columns=["way1", "way2", "flow1", "flow2"])
    columns = "count:way1=flow1,count:way2=flow2"
    with refusing("unknown_value") as found:
        as_read(shared_village, counts, columns=columns)
    assert found[0].rows == [2] and '--values "heading:O=..."' in found[0]
    assert as_read(shared_village, counts, columns=columns, values="heading:O=E") == BY_DIRECTION


def test_any_of_our_columns(shared_village):
    counts = table("link_id AB BA class \n 16 460 -1 PKW \n A1 1200 570 PKW")
    values = {"count:-1": "", "link_id": {"A1": 1}, "class": {"pkw": "all"}}
    expected = {site: count for site, count in BY_DIRECTION.items() if count != 350}
    assert as_read(shared_village, counts, values=values) == expected
    turns = table("node movement count \n 11 9 90")
    read = as_read(shared_village, turns=turns, values="movement:9=EBL")
    assert read == {"node 11 EBL, link 1 to 16": 90}
    listed = shared_village.write("list.csv", table("origin destination trips \n West 2 40"))
    options = {"matrix": str(listed), "values": "origin:West=1", "grow_zeros": 1}
    assert (
        inputs_of(shared_village, counts=shared_village.counts, **options).model.priors[0][0, 1]
        == 40
    )

    with refusing("unknown_column") as found:
        as_read(shared_village, counts, values="way:1=N")
    assert "'way'" in found[0] and "--columns" in options_in(found[0])
    with refusing("unknown_column") as found:
        as_read(shared_village, shared_village.counts, values="heading:1=N")
    assert found[0].ids == ["heading"]
