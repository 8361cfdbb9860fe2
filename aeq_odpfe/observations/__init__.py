"""From the tables that users have to rows of the least squares problem."""
