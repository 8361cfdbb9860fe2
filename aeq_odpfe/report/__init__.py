"""Judging a matrix: statistics first, and their drawing apart."""
