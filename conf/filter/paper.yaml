# The particle filter as Rathinam and Yu describe it, which resamples after every observed jump.
method: particle
proposal: uniform
resample: always
resampler: offspring
ess_threshold: null
