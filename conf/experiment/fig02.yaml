# @package _global_
defaults:
  - point_error
  - _self_
  - override /model: linear
  - override /filter: paper

trials: 500
particles: 1000
t_end: 20
page:
  section: paper
  file: fig02_linear_scatter
  title: "Figure 2. Linear model: estimates of A"
  caption: >-
    Each point is one simulated path: the filter's mean for A at the final time, from S alone, against
    the true count.
