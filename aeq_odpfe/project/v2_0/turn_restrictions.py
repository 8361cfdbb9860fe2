"""From a table of turn restrictions, a project's or a Network's, to the rules of one mode."""

import numpy as np
import pandas as pd

from ...core.turns import NODES, TurnRules


def rules_of_mode(table: pd.DataFrame | None, mode: str, allows_u_turns: bool) -> TurnRules:
    """A blank penalty is a ban. Of rows for the same turn, a ban holds, or else the last."""
    if table is None:
        return TurnRules(allows_u_turns=allows_u_turns)
    rows = table[NODES].astype(np.int64)
    rows["penalty"] = pd.to_numeric(table["penalty"]).astype(float).fillna(np.inf)
    rows["id"] = table.get("restriction_id", table.index)
    if "modes" in table:
        rows = rows.loc[[mode in str(modes) for modes in table["modes"].fillna("")]]
    rows = rows.sort_values("penalty", key=np.isinf, kind="stable")
    return TurnRules(rows.drop_duplicates(NODES, keep="last").sort_values(NODES), allows_u_turns)
