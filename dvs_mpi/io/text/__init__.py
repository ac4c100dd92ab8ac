"""Delimited text: its lines, cells and layout."""
