# @package _global_
defaults:
  - tracking
  - _self_
  - override /model: toggle
  - override /filter: paper

particles: 10000
t_end: 100
page:
  section: paper
  file: fig06_toggle_tracking
  title: "Figure 6. Toggle switch: the hidden protein"
  caption: >-
    S1 estimated from S2, at and between its jumps. The band runs from the 16% to the 84% quantile.
