"""The public functions. Each checks its arguments, poses the `Problem`, and connects the layers below.

simulate.py          sample paths
particle_filter.py   hidden states by particles
exact_filter.py      hidden states by an exact engine
likelihood.py        the likelihood as a function of the parameters
infer.py             their posterior, with its checks and a forecast
maximize.py          their maximum likelihood estimate, with its intervals and profiles
fitting.py           what those two share
"""
