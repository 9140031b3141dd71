# @package _global_
# Simulation-based calibration: draw the parameters from their priors, simulate, infer, and report ranks and coverage.
trials: 200
experiment:
  kind: calibration
  targets: []  # by default, every parameter that has a prior, and the first series' random effects
  series: null  # how many each data set has; by default one
  ess: 200
  method: auto
