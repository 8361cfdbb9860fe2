"""The installed AequilibraE, behind the few calls that the tests need of either version."""

from importlib.metadata import version

IS_2 = not version("aequilibrae").startswith("1.")
if IS_2:
    import host_2_0 as host
else:
    import host_1_7 as host

__all__ = ["IS_2", "host"]
