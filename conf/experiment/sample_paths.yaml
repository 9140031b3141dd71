# @package _global_
# Simulated paths on a regular grid.
trials: 1
experiment:
  kind: sample_paths
  targets: []  # by default, every species
  points: 2001
