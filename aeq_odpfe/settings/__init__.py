"""The options, defined once for the flags, the settings file, Python and the QGIS form.

Only the standard library is imported here, so that help and refusals come at once.
"""
