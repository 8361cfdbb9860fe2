"""The warnings about a run's result, as distinct from the faults in its inputs."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..core.errors import Finding, first_few
from ..core.network import Model
from ..core.observations import Observations
from ..core.options import OPTIONS
from ..core.traffic import CHECKED, NEW_MATRIX, OURS, PRIOR
from ..estimator.calibration import Calibration
from ..estimator.outcome import Outcome
from ..read.inputs import Inputs
from ..read.travel_times import Speeds
from .before_after import BeforeAfter
from .count_fit import worst_suspects_first

LEAST_COVERAGE = 0.9
SETTLED = 0.01  # of the trips, moved in the last round
NO_EQUILIBRIUM = 0.01  # a gap
WIDEST_OWN_GAP = 1e-4
FASTER_THAN_FREE_FLOW = 1.5  # a factor on a single time
POSSIBLE_SPEEDS = 5.0, 160.0  # km/h
SHORT = 100.0  # metres: the time of a shorter link may well stand for a junction


def estimation_warnings(
    pair: BeforeAfter, outcome: Outcome, counts: pd.DataFrame
) -> Iterator[Finding]:
    """Yield warnings if the estimator did not converge, or could not use or trust some counts."""
    details = outcome.details
    if not details["converged"]:
        has_all_rounds = details.get("rounds") == pair.settings.max_rounds
        remedy = (
            "Raise --max-rounds." if has_all_rounds else "Check for weights that are too tight."
        )
        # It is as asked if the user has cut the rounds short, or if the matrix all but stands.
        is_as_asked = has_all_rounds and pair.settings.max_rounds < OPTIONS["max_rounds"].default
        is_settled = len(outcome.rounds) and outcome.rounds["moved"].iloc[-1] < SETTLED
        yield Finding(
            "stopped_early" if is_as_asked or is_settled else "not_converged",
            f"The estimation did not converge: its stopping rule was not met. {remedy}",
        )
    if len(uncrossed := pair.observations["site"][pair.observations.missed(outcome.is_crossed)]):
        yield Finding(
            "uncrossed_counts",
            f"No path crosses these counts, so no matrix can fit them: {first_few(uncrossed)}. "
            "Check the link times and connectors there.",
            ids=uncrossed,
        )
    yield from _doubted_counts(counts)
    yield from periods_without_evidence(pair.model, pair.observations)

    if details.get("capped_pairs"):
        yield Finding(
            "paths_capped",
            f"{details['capped_pairs']:,} pairs reached --max-paths, and keep their cheapest "
            "paths.",
        )
    if details.get("coverage", 1) < LEAST_COVERAGE:
        yield Finding(
            "low_coverage",
            f"The paths cover only {details['coverage']:.0%} of the new matrix's equilibrium "
            "flow. The iterated method does not have this fault.",
        )


def _doubted_counts(counts: pd.DataFrame) -> Iterator[Finding]:
    """Yield warnings that name the suspect counts, and the others that lost much of their
    weight."""
    if len(suspects := worst_suspects_first(counts)):
        named = (
            f"{row.site} ({row.cause})" if row.cause else row.site for row in suspects.itertuples()
        )
        yield Finding(
            "suspect_counts",
            f"Suspect counts, which the others contradict: {first_few(named, 5)}. They were "
            "down-weighted.",
            ids=suspects["site"],
        )
    if len(down_weighted := counts.query("weight < 0.5 and ~suspect")):
        yield Finding(
            "down_weighted",
            "These counts were down-weighted, as they miss what the others predict by more "
            f"than their errors allow, if not by much: {first_few(down_weighted['site'], 5)}.",
            ids=down_weighted["site"],
        )


def periods_without_evidence(model: Model, observations: Observations) -> Iterator[Finding]:
    """Yield warnings for periods that no observation covers, or that are only counted together."""
    if len(model.periods) < 2:
        return
    in_period = observations.in_period[observations.fitted]
    names = np.array([period.name for period in model.periods])
    _, first, group = np.unique(in_period, axis=1, return_index=True, return_inverse=True)
    for period in np.sort(first):
        alike = names[group == group[period]]
        if not in_period[:, period].any():
            yield Finding(
                "period_not_observed",
                f"No observation is of {' or '.join(alike)}. Those trips have no evidence of their "
                "own, and follow half of the change that the other periods share. Add counts of "
                "that time, or keep it as it is with --frozen.",
                ids=alike,
            )
        elif len(alike) > 1:
            yield Finding(
                "periods_counted_together",
                f"The periods {', '.join(alike)} are only counted together, so they have no "
                "evidence of their own and keep the prior's profile. A few counts by period would "
                "correct their levels.",
                ids=alike,
            )


def assignment_warnings(pair: BeforeAfter) -> Iterator[Finding]:
    """Yield a warning for each matrix whose assignment stopped short of its gap."""
    for name, assigned in (PRIOR, pair.before.assigned), (NEW_MATRIX, pair.after.assigned):
        if assigned.by == OURS:
            if name in CHECKED[pair.settings.check]:
                yield Finding(
                    "check_cut_short",
                    f"AequilibraE's assignment of the {name} stopped far from an equilibrium, so "
                    "the flows are those of our own. Raise --max-iterations.",
                )
            if assigned.gap > WIDEST_OWN_GAP:
                yield Finding(
                    "not_converged" if assigned.gap > NO_EQUILIBRIUM else "gap_not_met",
                    f"Our own equilibrium of the {name} stopped at a gap of {assigned.gap:.1e}, so "
                    "its fit is approximate. Use --check both.",
                )
        elif not assigned.gap <= assigned.target_gap:
            yield Finding(
                "gap_not_met",
                f"AequilibraE's assignment of the {name} stopped at a gap of "
                f"{assigned.gap:.1e}, short of {assigned.target_gap:g}, so its fit is "
                "approximate. Raise --max-iterations.",
            )


def calibration_warnings(calibration: Calibration | None) -> Iterator[Finding]:
    """Yield a warning if the counts called for other link times, and yet none were changed."""
    if calibration and calibration.is_given_up and calibration.trust > 0.5:
        yield Finding(
            "calibration_given_up",
            "The counts did not move the link times, since the assignment was no better for it. "
            "That happens where roads have too little congestion for routes to share traffic. "
            "Check the capacities and the delay function, or raise --max-time-change.",
        )


def travel_time_warnings(table: pd.DataFrame) -> Iterator[Finding]:
    """Yield a warning if traffic was observed far faster than the coded free flow allows."""
    if table.empty:
        return
    if len(too_slow := table[table["free_flow"] > FASTER_THAN_FREE_FLOW * table["observed"]]):
        yield Finding(
            "faster_than_free_flow",
            "Traffic was observed far faster than the coded free flow: "
            f"{first_few(too_slow['site'])}. Correct those links' times, or the observations.",
            ids=too_slow["site"],
        )


def impossible_speeds(inputs: Inputs) -> Iterator[Finding]:
    """Yield warnings for links whose coded speeds can hardly be right. Only a run that calibrates
    or observes travel times gets them."""
    if not inputs.settings.calibrate_times and inputs.travel_times is None:
        return
    model = inputs.model
    speeds = Speeds.of(model, inputs.settings)
    speed = speeds.of_times(speeds.metres, model.network.delay[:, 0])
    is_judged = model.network.is_road & model.is_open.any(axis=0) & (speeds.metres >= SHORT)
    slowest, fastest = POSSIBLE_SPEEDS
    for is_off, how in (
        (speed < slowest, f"under {slowest:g}"),
        (speed > fastest, f"over {fastest:g}"),
    ):
        if len(links := np.unique(model.network.link_id[is_judged & is_off])):
            yield Finding(
                "impossible_speeds",
                f"The coded speed is {how} km/h on links {first_few(links)}, which can hardly be "
                "right. Correct their times or lengths, since no calibration makes up for that.",
                ids=links,
            )
