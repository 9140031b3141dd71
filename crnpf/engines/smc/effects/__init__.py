"""Unbiased likelihoods by particles, where each series has random effects of its own.

A particle carries its draws of the effects in its state, so any filter is right with them. These modules make
it efficient at both extremes: many short series share their paths, and a long series, whose data pin its
effects, draws them from a proposal of its own.

    likelihood.py     decides which series go which way, and adds up their terms
    shared_paths.py   short series of one design
    own_filters.py    one filter for each other series, after pilot filters that fit its proposal
    proposal.py       that proposal
"""
