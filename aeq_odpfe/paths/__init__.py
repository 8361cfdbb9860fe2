"""The cost-identical paths of an equilibrium, and how flows on them respond to demand.

The iterated method goes by way of `route_shares.py` to `jacobian.py`. The decoupled method lists
its paths with `enumeration.py`.
"""
