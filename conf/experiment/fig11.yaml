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
  parts:
    hidden: {targets: [S, E]}
page:
  section: paper
  file: fig11_seir_scatter
  title: "Figure 11. SEIR: estimates of S and E"
  caption: >-
    The filter's means at the final time against the true counts. The observed path fixes S + E, so the
    two errors are equal and opposite.
