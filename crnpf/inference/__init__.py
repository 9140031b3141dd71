"""The posterior of the unknown parameters, from likelihoods.

It reaches an engine through its interface alone.

quadrature/      adaptive Gauss-Legendre quadrature, for one or two parameters
sampler/         adaptive importance sampling, for any number
chains.py        turns the sampler's weighted points into equally weighted chains
diagnostics.py   summaries of those, and R-hat
checks.py        the reasons not to trust a posterior
"""
