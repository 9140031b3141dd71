# @package _global_
defaults:
  - past_state
  - _self_
  - override /model: seir
  - override /filter: paper

particles: 10000
t_end: 40
experiment:
  past: [0, 10]
  times: [20]
  parts:
    E: {species: {E: "binomial(520, 0.04)", S: 520 - E}, targets: [E]}
page:
  section: paper
  file: fig13_seir_past
  title: "Figure 13. SEIR: looking back"
  caption: >-
    The distribution of the number exposed (a) at the start, where the prior is binomial(520, 0.04), and (b) at
    time 10, given the infectives up to time T.
