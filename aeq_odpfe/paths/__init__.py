"""Routes: shortest trees, cost-identical paths and their equilibration."""
