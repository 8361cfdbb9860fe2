"""The user equilibrium, by Algorithm B. Start at `algorithm_b.py`."""
