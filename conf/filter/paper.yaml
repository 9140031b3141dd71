method: particle
proposal: uniform
resample: always
resampler: offspring
ess_threshold: null
