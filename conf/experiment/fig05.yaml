# @package _global_
defaults:
  - posterior
  - /problem/circuit_rates
  - _self_
  - override /model: circuit
  - override /filter: paper

particles: 1000000
page:
  section: paper
  file: fig05_circuit_posteriors
  title: "Figure 5. Genetic circuit: binding and unbinding rates"
  caption: >-
    Posteriors of c1 and of c2, each with the other rates known, from one path of A. The curve for T = 0
    is the prior, and the vertical line is the true value.
