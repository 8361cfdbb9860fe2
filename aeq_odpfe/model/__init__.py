"""A transport model as plain arrays: all that the numerical code knows of a project."""
