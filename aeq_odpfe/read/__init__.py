"""From users' files to observations and cells, with every check on them."""
