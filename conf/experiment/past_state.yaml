# @package _global_
# The distribution of an earlier state, given later observations.
trials: 1
particles: 10000
experiment:
  kind: past_state
  targets: []
  past: []  # by default, a quarter of t_end
  times: []  # by default, half of t_end; each past time and t_end are always included
