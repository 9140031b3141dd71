"""The sequential Monte Carlo engine: the particle filter of Rathinam and Yu (arXiv:2010.04346).

Each particle is a simulated hidden path, with a weight for how well it explains the data. The mean weight is
an unbiased estimate of the likelihood, and the weighted particles stand for the filtering distribution. On
readings alone, this is a bootstrap filter.

    engine.py            the `Engine` interface
    filter.py            one large filter for each series, with any unknown parameters in its particles
    tuner.py             chooses the number of particles during a fit
    allocation.py        gives more of them to the values at which the filter is noisier
    explosions.py        when to cut off particles whose counts explode

    smoothing.py         hidden paths given all the data, from many small filters
    posterior_paths.py   the same at draws from a posterior
    snapshots/           individuals that were seen once, and share their particles
    effects/             likelihoods with random effects

    population.py        runs one large filter
    batch.py             runs many small ones
    loop/                the compiled loop behind both

    options.py, start.py, conservation.py   a filter's settings, its first particles, and its conserved totals
    failures.py, warnings.py                its errors and warnings
"""
