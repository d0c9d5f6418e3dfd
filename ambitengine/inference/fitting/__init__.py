"""Estimates of the numbers that a model leaves open."""
