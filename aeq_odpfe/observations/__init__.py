"""From clean tables to rows of the least squares problem. `readers.py` lists the kinds."""
