"""What the printed summary says of calibrated and of observed times."""

from collections.abc import Iterator

from .keys import CalibrationSummary, TravelTimeFit

NOT_MEASURED = (
    "Factors from counts alone are not measured speeds. They stand in for whatever else turns "
    "drivers from the model's routes, and do not make a scheme's effect any truer."
)


def calibration_lines(calibration: CalibrationSummary, has_travel_times: bool) -> Iterator[str]:
    fields = ", ".join(f"'{name}'" for name in calibration["fields"])
    if not calibration["share_changed"]:
        yield f"No link time changes by over 5%. The times are saved as the field {fields}."
        return
    yield (
        f"{calibration['share_changed']:.0%} of the link times change by over 5%, and "
        f"{calibration['share_at_limit']:.0%} reach their limit. Assign the new matrix with the "
        f"time field {fields}."
    )
    if fit := calibration["percent_rmse"].get("fitted"):
        yield (
            f"On the fitted counts, %RMSE is {fit['times'] or 0:.1f} with the new times alone. A "
            f"new matrix alone gives {fit['matrix'] or 0:.1f}, and moves "
            f"{calibration['moved_by_matrix_alone']:.1%} of the trips."
        )
    if not has_travel_times:
        yield NOT_MEASURED


def travel_time_lines(fits: list[TravelTimeFit]) -> Iterator[str]:
    for fit in fits:
        line = (
            f"{'Held-out' if fit['held_out'] else 'Observed'} {fit['kind']} times "
            f"({fit['times']:,}): {fit['percent_within_before']:.0f}% -> "
            f"{fit['percent_within_after']:.0f}% within 15%"
        )
        if fit["meets_tag"] is not None:
            line += f" or a minute, which {'meets' if fit['meets_tag'] else 'misses'} TAG's test"
        yield line
