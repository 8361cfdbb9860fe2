"""Judging a matrix: its fit, its change, suspect counts, uncertainty and warnings, as data."""
