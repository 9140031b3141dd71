# @package _global_
# The total variation between the filter's distribution and the exact one, at t_end.
experiment:
  kind: cmtve
  targets: []  # hidden species; by default, all
  fresh_paths: false  # a new path for each trial gives the MTVE; one shared path gives the CMTVE
  ladder: []  # smaller numbers of particles to run as well
