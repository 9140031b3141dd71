# @package _global_
defaults:
  - tracking
  - _self_
  - override /model: seir
  - override /filter: paper

particles: 10000
t_end: 40
experiment:
  parts:
    hidden: {targets: [S, E]}
page:
  section: paper
  file: fig10_seir_tracking
  title: "Figure 10. SEIR: susceptible and exposed"
  caption: >-
    S and E estimated from the infectives, at and between their jumps. The bands run from the 16% to the
    84% quantile.
