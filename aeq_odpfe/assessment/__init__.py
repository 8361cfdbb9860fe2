"""Judging a matrix: its fit, its change, suspect counts and uncertainty, as tables."""
