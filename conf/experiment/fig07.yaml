# @package _global_
defaults:
  - posterior
  - /problem/toggle_slow
  - _self_
  - override /model: toggle
  - override /filter: paper

particles: 10000
page:
  section: paper
  file: fig07_toggle_posteriors
  title: "Figure 7. Toggle switch with rare switches: production rates"
  caption: >-
    Posteriors of alpha1 and of alpha2, from two different paths of S2, when their true values (vertical
    lines) are 50 and 16. The curves are coarse at late times, when resampling has left few distinct values.
