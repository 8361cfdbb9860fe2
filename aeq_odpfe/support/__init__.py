"""What every folder may use. Nothing here knows of traffic."""
