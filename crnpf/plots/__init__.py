"""Draw results as Matplotlib figures.

This is the only package of the library that imports Matplotlib, and no result depends on it.

plot         `crnpf.plot`, which picks the figure that suits a result.
paths        The figure of simulated paths.
fits         The figure of a filter's result.
posteriors   The figure of a posterior from `crnpf.infer`.
maxima       The figure of a maximum from `crnpf.maximize`.
series       Each series' own value of a random effect, in either.
data_panels  The lower half of either, which has one of the next two.
checks       The posterior predictive check of a time series, with any forecast.
histograms   The posterior predictive check of snapshots (cross-sectional data).
indexed      The elements of an indexed quantity, such as the age groups of I[age], in one panel.
densities    A kernel density estimate from a weighted sample.
style        The colours, settings and drawing helpers of every figure, including the report's.
"""
