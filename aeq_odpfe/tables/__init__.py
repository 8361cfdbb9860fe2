"""From any file to clean columns. Nothing here knows of traffic."""
