"""Small helpers that know nothing of screening."""
