"""Trend files as plants export them. `reader.read_trend` is the way in."""
