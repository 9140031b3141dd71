"""Exact Gillespie simulation."""
