"""The hidden states on the finite state projection, by the forward-backward algorithm.

queries.py        answers the queries for one series, at many values of the parameters
smoother.py       the forward-backward smoother of one series at one parameter value
backward.py       the backward pass through one step
by_matrices.py    filtering distributions from transition matrices, where those gave the likelihood
shared_prior.py   lets series with one start share the smoother's work up to their first observations
final_states.py   draws a last hidden state for each of many parameter values, for forecasts
"""
