"""Size limits, set well above real use, and the memory that a run needs."""

MAX_ZONES = 10_000
MAX_OBSERVATIONS = 20_000
MAX_FILE_BYTES = 200_000_000
MAX_TABLE_ROWS = 2_000_000
MAX_SETTINGS_BYTES = 1_000_000
