# @package _global_
defaults:
  - cmtve
  - _self_
  - override /model: linear
  - override /filter: paper

trials: 100
particles: 10000
t_end: 20
page:
  section: paper
  file: fig01_linear_law
  title: "Figure 1. Linear model: the distribution of A"
  caption: >-
    With S observed, A is Poisson given the path. One run of the filter is drawn over that exact distribution
    at the final time. The CMTVE averages repeated runs on the same path.
