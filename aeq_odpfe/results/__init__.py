"""What the public functions return, and what is saved of it."""
