"""The engines: methods that give the likelihood and the hidden states, at given parameter values.

The interface, which is all that the layers above know of an engine:

    base.py          `Engine`, with its two questions
    likelihoods.py   the request and the reply for log-likelihoods
    states.py        the request and the reply for hidden states
    accuracy.py      how accurate each purpose needs them

The methods:

    fsp/             finite state projection of the chemical master equation: the exact method
    pgf/             the probability generating function: the exact method for snapshots of linear networks
    effects/         quadrature over random effects, around either of those
    simulation/      sample paths, by Gillespie's algorithm or by tau-leaping
    smc/             sequential Monte Carlo: the particle filter

Which engine, and thousands of likelihoods for a sampler:

    choose.py        the list of engines, and the choice among them
    estimator.py     what a sampler sees of a likelihood
    tuner.py         adapts an engine's settings during a fit; exact_tuner.py does so for any exact engine
    kept.py          keeps each series' log-likelihood and random effects, for the posterior's draws
    spot_check.py    whether a time limit has made exact log-likelihoods too low
    workers.py       runs batches of likelihoods on threads or on an executor
    advice.py        names tau-leaping, or a better step, before a long run
    meter.py         counts the work, and reports progress
"""
