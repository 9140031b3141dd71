"""The vector code of the finite state projection, built with `crnpf.vector`.

network.py       one model's propensities, observation densities and events
masses.py        sums of probability masses, and uniformization's Poisson sum; for any model
elimination.py   Gaussian elimination for a banded generator; for any model
arithmetic.py    lets the last two work on plain numbers or on logarithms
dense.py         a distribution on a range of states, for transition matrices
products.py      the product of two such matrices
"""
