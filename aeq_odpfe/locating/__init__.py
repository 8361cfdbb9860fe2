"""Placing counts on the network: by coordinates, compass direction, station or junction."""
