"""From a table as an agency publishes it to one row for each site, placed on the network."""
