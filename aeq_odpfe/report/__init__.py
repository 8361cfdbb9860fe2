"""The HTML report and the map layers, drawn from the tables that they are handed."""
