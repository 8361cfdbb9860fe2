"""What either method hands back."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..paths.equilibrium import Equilibrium
from ..paths.pathset import Block
from .weights import Weights


@dataclass(frozen=True)
class Outcome:
    blocks: list[Block]  # the estimator's paths, with their shares of the adjusted demand
    state: Equilibrium  # of the adjusted demand
    weights: Weights
    objective: float
    details: dict[str, Any]  # for the summary; always with "converged"
    rounds: pd.DataFrame
