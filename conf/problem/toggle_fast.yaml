# @package _global_
# The panels of Figure 9.
experiment:
  parts:
    alpha1:
      parameters: {alpha1: 20, alpha2: 9}
      priors: {alpha1: "uniform(10, 30)"}
      t_end: 600
      times: [0, 20, 100]
    alpha2:
      parameters: {alpha1: 20, alpha2: 9}
      priors: {alpha2: "uniform(5, 13)"}
      t_end: 100
      times: [0, 20]
