# @package _global_
# The estimate at every observed jump and on a grid, beside the truth.
trials: 1
particles: 10000
experiment:
  kind: tracking
  targets: []
