"""The two methods. Start at `iterated.py`, the default, or at `decoupled.py`, the paper's."""
