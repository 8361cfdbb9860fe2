"""The two methods, and the weights that they share."""
