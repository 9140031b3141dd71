# @package _global_
defaults:
  - point_error
  - _self_
  - override /model: linear
  - override /filter: paper

trials: 500
particles: 1000
t_end: 40
experiment:
  times: [5, 10, 15, 20, 25, 30, 35]
  parts:
    c2: {observed: [A], priors: {c2: "uniform(4, 6)"}, targets: [c2]}
page:
  section: paper
  file: fig03_linear_c2
  title: "Figure 3. Linear model: estimates of c2"
  caption: >-
    Each trial draws c2 from its prior and observes A. (a) The posterior mean at the final time against
    the value drawn. (b) Bias and L2 error as the observed path grows, with 95% intervals.
