# @package _global_
defaults:
  - sample_paths
  - _self_
  - override /model: toggle
  - override /filter: paper

t_end: 1000
experiment:
  parts:
    slow: {label: "alpha1 = 50, alpha2 = 16"}
    fast: {label: "alpha1 = 20, alpha2 = 9", parameters: {alpha1: 20, alpha2: 9}}
page:
  section: paper
  file: fig08_toggle_paths
  title: "Figure 8. Toggle switch: sample paths"
  caption: >-
    One path for each setting of the production rates. With the lower rates the switch flips more often.
