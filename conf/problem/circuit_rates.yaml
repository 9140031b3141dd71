# @package _global_
# The panels of Figure 5, which share one path.
experiment:
  parts:
    c1: {priors: {c1: "uniform(0.1, 0.5)"}, t_end: 100, times: [0, 20], path: shared}
    c2: {priors: {c2: "uniform(1, 5)"}, t_end: 100, times: [0, 20], path: shared}
