# @package _global_
# The total variation between the filter's law and the exact one, at t_end.
experiment:
  kind: cmtve
  targets: []  # hidden species; by default, all
  fresh_paths: false  # a new path for each trial gives the MTVE
  ladder: []  # smaller numbers of particles to run as well
