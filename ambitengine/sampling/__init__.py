"""Algorithms on arrays, and the random streams. Nothing here knows a model."""
