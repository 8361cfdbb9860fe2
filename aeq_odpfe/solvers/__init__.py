"""The GLS path flow estimator, on arrays alone.

`bare_model.py` states the paper's problem and picks one of its three solvers. `dual.py` solves a
round of the iterated method.
"""
