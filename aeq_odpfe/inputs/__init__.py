"""Reading and checking all that a run needs, before any computing."""
