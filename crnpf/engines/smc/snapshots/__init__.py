"""Particles for snapshots (cross-sectional data), where each individual is seen once.

Nothing weights an individual's particles before its only row of data, so they are plain simulated paths, and
all the individuals with one start (a *cohort*) can share them.

paths.py        simulates a cohort's paths, and gives each row's density on them
likelihood.py   an unbiased likelihood of all the rows, from those densities
filter.py       each individual's hidden states, from the same
"""
