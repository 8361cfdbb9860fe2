"""The only code that touches AequilibraE's objects and a project's own tables."""
