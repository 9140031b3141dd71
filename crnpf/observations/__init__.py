"""Observed paths, and the readers that build them."""
