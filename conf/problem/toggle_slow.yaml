# @package _global_
# The panels of Figure 7.
experiment:
  parts:
    alpha1: {priors: {alpha1: "uniform(40, 60)"}, t_end: 2000, times: [0, 20, 100, 1000]}
    alpha2: {priors: {alpha2: "uniform(12, 20)"}, t_end: 100, times: [0, 20]}
