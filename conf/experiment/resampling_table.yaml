# @package _global_
# The errors of several resampling rules, on the same simulated paths.
trials: 500
experiment:
  kind: resampling_table
  targets: []
  rules: [always, adaptive, never]
