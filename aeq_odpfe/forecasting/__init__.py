"""From a saved estimate to a later year's matrix and traffic. Start reading at `study.py`."""
