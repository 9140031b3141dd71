method: particle
proposal: optimal
resample: ess
resampler: systematic
ess_threshold: null
