"""The two methods. The default is `iterated.py` and then `approach.py`, and the paper's is
`decoupled.py`."""
