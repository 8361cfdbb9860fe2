"""What a user should know of a run, beyond the faults in its inputs."""

from collections.abc import Iterator

import pandas as pd

from ..assessment.before_after import BeforeAfter
from ..assessment.period_evidence import periods_without_evidence
from ..assessment.suspects import worst_suspects_first
from ..core.errors import Finding, first_few
from ..core.options import OPTIONS
from ..core.traffic import CHECKED, NEW_MATRIX, OURS, PRIOR
from ..estimator.outcome import Outcome

LEAST_COVERAGE = 0.9
SETTLED = 0.01  # of the trips, moved in the last round
NO_EQUILIBRIUM = 0.01  # a gap
WIDEST_OWN_GAP = 1e-4


def assignment_warnings(pair: BeforeAfter) -> Iterator[Finding]:
    for name, assigned in (PRIOR, pair.before.assigned), (NEW_MATRIX, pair.after.assigned):
        if assigned.by == OURS:
            if name in CHECKED[pair.inputs.settings.check]:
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


def estimation_warnings(
    pair: BeforeAfter, outcome: Outcome, counts: pd.DataFrame
) -> Iterator[Finding]:
    inputs = pair.inputs
    details = outcome.details
    if not details["converged"]:
        has_all_rounds = details.get("rounds") == inputs.settings.max_rounds
        remedy = (
            "Raise --max-rounds." if has_all_rounds else "Check for weights that are too tight."
        )
        # It is as asked if the user has cut the rounds short, or if the matrix all but stands.
        is_as_asked = has_all_rounds and inputs.settings.max_rounds < OPTIONS["max_rounds"].default
        is_settled = len(outcome.rounds) and outcome.rounds["moved"].iloc[-1] < SETTLED
        yield Finding(
            "stopped_early" if is_as_asked or is_settled else "not_converged",
            f"The estimation did not converge: its stopping rule was not met. {remedy}",
        )
    if len(
        uncrossed := inputs.observations["site"][inputs.observations.missed(outcome.is_crossed)]
    ):
        yield Finding(
            "uncrossed_counts",
            f"No path crosses these counts, so no matrix can fit them: {first_few(uncrossed)}. "
            "Check the link times and connectors there.",
            ids=uncrossed,
        )
    yield from _of_counts(counts)
    yield from periods_without_evidence(inputs.model, inputs.observations)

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


def _of_counts(counts: pd.DataFrame) -> Iterator[Finding]:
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
