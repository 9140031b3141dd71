# @package _global_
# The posterior of the parameters that have priors, given data_file.
trials: 4  # independent runs, which are pooled
t_end: null  # by default, the last row
experiment:
  kind: fit
  ess: 1000  # the effective sample size that each run must reach
  method: auto
  budget: 1
  cut_explosions: true
  per_series: false  # true fits each series on its own, as one trial
  # How to read the file; see docs/observations.md.
  series: null
  line_list: false
  snapshots: false
  count: null
  time: null
  time_unit: null
  date_format: null
  decimal: null
  encoding: null
  sheet: null
