# @package _global_
defaults:
  - point_error
  - _self_
  - override /model: seir
  - override /filter: paper

trials: 500
particles: 1000
t_end: 40
experiment:
  times: [5, 10, 15, 20, 25, 30, 35]
  parts:
    kappa: {priors: {kappa: "uniform(0.1, 0.3)"}, targets: [kappa]}
page:
  section: paper
  file: fig12_seir_kappa
  title: "Figure 12. SEIR: estimates of kappa"
  caption: >-
    Each trial draws kappa from its prior. (a) The posterior mean at the final time against the value
    drawn. (b) Bias and L2 error as the observed path grows, with 95% intervals.
