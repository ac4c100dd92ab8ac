"""More rounds, to the best subset of all rows."""
