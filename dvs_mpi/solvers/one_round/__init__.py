"""The default: a pilot before the round, and a search on a surrogate after it."""
