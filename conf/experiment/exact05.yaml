# @package _global_
defaults:
  - posterior
  - /problem/circuit_rates
  - _self_
  - override /model: circuit
  - override /filter: exact

experiment:
  stream: fig05
page:
  section: beyond
  file: exact_posteriors_05
  view: posterior_check
  beside: fig05
  title: "The exact posteriors for Figure 5"
  caption: >-
    Lines are exact, and shaded steps are the particles of Figure 5, on the same paths. Resampling thins
    out a constant parameter; the table gives the effective number of distinct values left.
