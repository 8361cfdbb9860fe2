"""Routes: the equilibrium, its cost-identical paths, and how flows respond to demand.

The iterated method goes from `equilibrium.py` by way of `shares.py` to `jacobian.py`. The decoupled
method lists its paths with `identical.py`.
"""
