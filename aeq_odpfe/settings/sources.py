"""A table's own reading options. They travel with its name, or with its data frame."""

from typing import Any, cast

KEY = "aeq_odpfe_reading"  # among a data frame's attributes
OF_ANY = "where", "columns", "values", "dates", "decimal", "encoding"
OF_PLACES = "crs", "station_field", "search_radius"
OF_VALUES = "factor", "units"
OF_COUNTS = *OF_VALUES, "zero_is_missing", "zero_is_count"
# By the option that names a table: what else it may state for itself.
FURTHER_OPTIONS = {
    "counts": (*OF_COUNTS, *OF_PLACES, "repeats"),
    "turns": (*OF_COUNTS, "crs", "search_radius", "repeats"),
    "link_totals": (*OF_COUNTS, *OF_PLACES),
    "plate_matches": (*OF_COUNTS, "repeats"),
    "sector_totals": (*OF_COUNTS, "repeats"),
    "trip_lengths": OF_COUNTS,
    "trip_ends": OF_VALUES,
    "travel_times": OF_PLACES,
    "matrix": ("factor",),
}


class Named(str):
    """To all that does not read it, it is just the name."""

    own: dict[str, Any]


def own_options(source: Any) -> dict[str, Any]:
    if isinstance(source, str):
        return source.own if isinstance(source, Named) else {}
    return dict(getattr(source, "attrs", {}).get(KEY, {}))


def with_options(source: Any, own: dict[str, Any]) -> Any:
    """`source` is a name or a data frame, and is left as it is."""
    if not own:
        return source
    if isinstance(source, str):
        named = Named(source)
        named.own = own
        return named
    frame = source.copy(deep=False)
    frame.attrs = {KEY: own}
    return frame


def filtered(matrix: str, where: tuple[str, ...]) -> str:
    """--matrix-where is the short form of a `where` of the matrix's own."""
    own = {"where": where} if where else {}
    return cast(str, with_options(matrix, own | own_options(matrix)))
