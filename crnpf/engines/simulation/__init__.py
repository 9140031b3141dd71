"""Simulation: event by event, or in steps."""
