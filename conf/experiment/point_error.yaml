# @package _global_
# Bias and L2 error of the filter's mean, and the coverage of its intervals, over simulated paths.
trials: 500
experiment:
  kind: point_error
  targets: []  # hidden species and unknown parameters; by default, all
  times: []  # earlier times at which to measure as well
  floor: false  # also run the exact filter, whose error is the least that any filter can have
