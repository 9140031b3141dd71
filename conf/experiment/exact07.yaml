# @package _global_
defaults:
  - posterior
  - /problem/toggle_slow
  - _self_
  - override /model: toggle
  - override /filter: exact

experiment:
  stream: fig07
page:
  section: beyond
  file: exact_posteriors_07
  view: posterior_check
  beside: fig07
  title: "The exact posteriors for Figure 7"
  caption: >-
    Lines are exact, and shaded steps are the particles of Figure 7, on the same paths. Resampling thins
    out a constant parameter; the table gives the effective number of distinct values left.
