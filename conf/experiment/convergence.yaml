# @package _global_
defaults:
  - cmtve
  - _self_
  - override /filter: default

trials: 100
particles: 3000
t_end: 20
experiment:
  ladder: [100, 300, 1000]
  parts:
    linear_paper: {model: linear, filter: paper, path: linear}
    linear_default: {model: linear, path: linear}
    circuit_paper: {model: circuit, filter: paper, path: circuit, targets: [D]}
    circuit_default: {model: circuit, path: circuit, targets: [D]}
    toggle_paper: {model: toggle, filter: paper, path: toggle}
    toggle_default: {model: toggle, path: toggle}
    seir_paper: {model: seir, filter: paper, path: seir, t_end: 40, targets: [E]}
    seir_default: {model: seir, path: seir, t_end: 40, targets: [E]}
page:
  section: beyond
  file: convergence
  title: "The true error on all four models, for both filters"
  caption: >-
    CMTVE against the exact filter, on one path per model, for filter=paper and filter=default. Theory
    gives a slope of -1/2. The last table compares the two at equal numbers of particles.
