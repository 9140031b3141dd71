"""What follows from a fit: hidden states with the parameters averaged out, model checks, and forecasts.

Everything here reaches an engine through its interface alone.

grid_states.py        hidden states, averaged over a quadrature grid of one or two parameters
posterior_states.py   hidden states, averaged over the draws of a posterior
running_mixture.py    adds those up, draw by draw
finished_fit.py       the result of a fit, to which the next four add
finished_maximum.py   the same for a maximum
series_results.py     each series' own values of the random effects, and its log-likelihood
outliers.py           names the rows of data that are wildly improbable
predictive.py         posterior predictive checks
forecast.py           readings past the end of the data
"""
