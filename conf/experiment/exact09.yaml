# @package _global_
defaults:
  - posterior
  - /problem/toggle_fast
  - _self_
  - override /model: toggle
  - override /filter: exact

experiment:
  stream: fig09
page:
  section: beyond
  file: exact_posteriors_09
  view: posterior_check
  beside: fig09
  title: "The exact posteriors for Figure 9"
  caption: >-
    Lines are exact, and shaded steps are the particles of Figure 9, on the same paths. Resampling thins
    out a constant parameter; the table gives the effective number of distinct values left.
