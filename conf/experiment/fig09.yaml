# @package _global_
defaults:
  - posterior
  - /problem/toggle_fast
  - _self_
  - override /model: toggle
  - override /filter: paper

particles: 1000000
page:
  section: paper
  file: fig09_toggle_posteriors
  title: "Figure 9. Toggle switch with frequent switches: production rates"
  caption: >-
    Posteriors of alpha1 and of alpha2 when their true values (vertical lines) are 20 and 9. Frequent
    switches say more about alpha1 than the paths of Figure 7 do.
