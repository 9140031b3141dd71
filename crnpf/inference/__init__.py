"""The joint posterior of any number of parameters, from likelihoods by either engine."""
