"""Choosing each column's role, and finding values that other files hold."""
