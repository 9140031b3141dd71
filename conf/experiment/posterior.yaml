# @package _global_
# Posteriors as a path grows: of the unknown parameters or, if there are none, of the hidden species.
trials: 1
particles: 10000
experiment:
  kind: posterior
  targets: []
  times: []  # by default, the start and a fifth of t_end; t_end is always included
