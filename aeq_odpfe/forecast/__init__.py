"""Carrying a base year's adjustment over to a forecast."""
