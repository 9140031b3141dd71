"""The upper bound on the likelihood, from the mass that the finite state projection dropped.

truncation_error.py   the record of a solve's losses, and the bound that follows from it
observations.py       what the model and the data contribute to that bound, whatever the parameters
max_density.py        the largest density that any state gives a row of readings
"""
