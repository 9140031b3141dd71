# @package _global_
defaults:
  - tracking
  - _self_
  - override /model: circuit
  - override /filter: paper

particles: 10000
t_end: 10
experiment:
  parts:
    D: {targets: [D]}
page:
  section: paper
  file: fig04_circuit_tracking
  title: "Figure 4. Genetic circuit: the free promoter"
  caption: >-
    The number of free promoters, D (the paper's D_A), estimated from the protein A, at and between its jumps. The
    band runs from the 16% to the 84% quantile.
