# The particle filter with the default options of `crnpf.particle_filter`.
method: particle
proposal: optimal
resample: ess
resampler: systematic
ess_threshold: null
