"""What a road's class and name say about whether a count lies on it."""

import re
import unicodedata
from difflib import SequenceMatcher
from functools import lru_cache

import numpy as np

from ..core.arrays import Array

RAMP = "ramp"
# Words of OpenStreetMap and of functional classes. The first class that has one is taken.
CLASSES = {
    RAMP: "_link| link|ramp|slip",
    "motorway": "motorway|freeway|interstate|expressway",
    "main": "trunk|primary|secondary|tertiary|arterial|collector|highway|principal|major",
    "minor": "residential|living|service|unclassified|local|track|alley|minor",
}
# How likely a metre of such a road is to have a count.
ODDS = {"motorway": 1.0, "main": 1.0, RAMP: 0.3, "minor": 0.02}
COMMON_WORDS = re.compile(
    "street|st|road|rd|avenue|ave|av|avenida|drive|dr|boulevard|blvd|lane|ln|highway|hwy|parkway"
    "|pkwy|way|route|calle|rua|rue|strasse|str|the|de|del|la|[nsew]b?"
    "|(north|south|east|west)(bound)?"
)


@lru_cache(maxsize=1024)
def class_of(road_type: str) -> str:
    """Blank if it is unknown."""
    return next(
        (name for name, words in CLASSES.items() if re.search(words, road_type.lower())), ""
    )


def count_odds(road_class: Array, capacity: Array, is_road: Array) -> Array:
    """By link. Where its type says nothing, its capacity tells a main road from a minor one."""
    known = capacity[is_road & (capacity > 0)]
    of_main_road = np.quantile(known, 0.75) if len(known) else np.nan
    by_capacity = np.nan_to_num((capacity / of_main_road) ** 2, nan=1.0).clip(0.05, 1)
    by_class = np.array([ODDS.get(name, np.nan) for name in road_class])
    return np.where(np.isnan(by_class), by_capacity, by_class)


@lru_cache(maxsize=2**16)
def is_same_name(first: str, second: str) -> bool:
    """Whether one holds all the telling words of the other. Words may be misspelt, but not
    numbers."""
    shorter, longer = sorted([_telling_words(first), _telling_words(second)], key=len)
    return bool(shorter) and all(any(_is_like(word, other) for other in longer) for word in shorter)


def _telling_words(name: str) -> list[str]:
    plain = "".join(
        letter
        for letter in unicodedata.normalize("NFKD", name)
        if not unicodedata.combining(letter)
    )
    words = re.findall(r"\d+|[^\W\d_]+", plain.casefold())
    return [word for word in words if not COMMON_WORDS.fullmatch(word)] or words


def _is_like(word: str, other: str) -> bool:
    return word == other or (word.isalpha() and SequenceMatcher(None, word, other).ratio() > 0.85)
