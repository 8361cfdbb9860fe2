"""The ways in: the command, the Python functions, jobs and the QGIS plugin."""
