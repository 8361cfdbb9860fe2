"""The cells of a table, whichever program wrote them."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import Any, cast

import numpy as np

Cell = str | float  # a blank is ""
BLANKS = {"", "-", "–", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"}
INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060]")
# How spreadsheets are told to keep a value as text: ="12" or '12.
KEPT_AS_TEXT = re.compile(r'^="(.*)"$|^\'([^\']*)\'?$')
# A raw file repeats a few values a million times.
remembering = lru_cache(maxsize=2**16, typed=True)


def tidied(cell: Any) -> Cell:
    """Numbers stay numbers, blanks become "" and the rest plain text."""
    if isinstance(cell, str):
        return _tidied_text(cell)
    if isinstance(cell, bool | np.bool_):
        return str(cell)
    if isinstance(cell, int | float | np.number):
        return "" if math.isnan(cell) else cast(float, cell)
    return "" if cell is None else _tidied_text(str(cell))


@remembering
def _tidied_text(text: str) -> str:
    text = unicodedata.normalize("NFC", text)
    text = INVISIBLE.sub("", text).replace("\u00a0", " ").strip()
    text = KEPT_AS_TEXT.sub(lambda match: match[1] or match[2] or "", text)
    return "" if text.casefold() in BLANKS else text


def with_plain_signs(text: str) -> str:
    """For numbers and keywords, which may be typed with a true minus or full-width digits."""
    return unicodedata.normalize("NFKC", text).replace("−", "-")


@remembering
def as_word(cell: Cell) -> str:
    """As text, with 12.0 and 12 the same."""
    return re.sub(r"^([+-]?\d+)[.,]0+$", r"\1", str(cell))


def header_key(name: Any) -> str:
    """The same for all spellings of a column's name: case, spaces and signs do not count."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).casefold())
