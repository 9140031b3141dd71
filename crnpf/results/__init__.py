"""What the public functions return: labelled arrays, and the summaries of weighted samples that fill them.

variables.py         the dimensions and the meaning of every variable
summary.py           means, quantiles and marginal distributions of a weighted sample
fit.py               the Dataset of either filter
posterior.py         the groups of a posterior that go by the rows of the data
series.py            the groups of a fit that go by series
maximum.py           the groups of a maximum
derived.py           the derived parameters of a posterior, such as R0
forecast.py          a forecast's means and intervals
saved_posterior.py   reads a posterior back, and checks that it is of this model and these data
"""
