"""The particle filter of Rathinam and Yu."""
