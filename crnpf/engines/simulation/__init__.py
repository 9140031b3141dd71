"""Simulate sample paths of a model, exactly by Gillespie's algorithm or approximately by tau-leaping.

`crnpf.simulate`, the predictive checks, the forecasts and the likelihood of snapshots all use it.

    paths       `Paths`, the interface: every firing of one path, or many paths at given times
    gillespie   the compiled loops behind it
    stepping    the compiled loop for one path by tau-leaping, with exact observed jumps
    start       draws the initial states of paths and particles
    burn_in     a stationary start by long simulation, where it cannot be solved
    costs       what a firing costs, for budgets
"""
