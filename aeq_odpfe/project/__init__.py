"""The only code that touches AequilibraE and a project's files."""
