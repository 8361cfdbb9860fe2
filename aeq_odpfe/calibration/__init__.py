"""Calibrating the link times along with the matrix."""
