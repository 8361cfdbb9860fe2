"""Rows that are read as the same site are merged, however each is typed."""

import pandas as pd
import pytest
from reading import as_read


@pytest.mark.parametrize(
    "kind, site",
    [
        ("counts", {"link_id": 2, "direction": ["ＡＢ", "AB"]}),
        ("counts", {"link_id": 2, "direction": ["−1", "ba"]}),
        ("counts", {"link_id": ["２", "02"], "direction": "AB"}),
        ("counts", {"link_id": 16, "heading": ["Ｓ－＞Ｎ", "North-bound"]}),
        ("turns", {"node": ["１１", "11"], "movement": ["ＥＢＬ", "EB Left"]}),
    ],
)
def test_two_spellings_are_one_site(shared_village, kind, site):
    table = pd.DataFrame(site | {"time": ["07:00", "07:30"], "count": [590, 610]})
    assert list(as_read(shared_village, **{kind: table}, repeats="sum").values()) == [1200]
