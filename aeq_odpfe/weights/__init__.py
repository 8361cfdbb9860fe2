"""S and T: as the user states them, and otherwise chosen from the counts."""
