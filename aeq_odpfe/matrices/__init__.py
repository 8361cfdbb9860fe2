"""From a matrix file or a list of trips to arrays, in the order of a network's zones."""
