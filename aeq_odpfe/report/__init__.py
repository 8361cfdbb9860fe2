"""Drawing the report. Its figures are worked out in `assessment`."""
