"""The GLS estimators, with their weights and their solvers."""
