"""The headline figures and the warnings of a run, as JSON and as text."""
