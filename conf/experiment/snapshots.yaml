# @package _global_
defaults:
  - point_error
  - _self_
  - override /filter: default

trials: 200
particles: 1000
experiment:
  stream: table1
  parts:
    linear_10: {model: linear, path: linear, t_end: 20, targets: [A], interval: 10}
    linear_2p5: {model: linear, path: linear, t_end: 20, targets: [A], interval: 2.5}
    linear_0p5: {model: linear, path: linear, t_end: 20, targets: [A], interval: 0.5, particles: 10000}
    linear_0p1: {model: linear, path: linear, t_end: 20, targets: [A], interval: 0.1, particles: 20000}
    linear_continuous: {model: linear, path: linear, t_end: 20, targets: [A]}
    circuit_2: {model: circuit, path: circuit, t_end: 20, targets: [D], interval: 2}
    circuit_0p5: {model: circuit, path: circuit, t_end: 20, targets: [D], interval: 0.5}
    circuit_0p1: {model: circuit, path: circuit, t_end: 20, targets: [D], interval: 0.1}
    circuit_0p025: {model: circuit, path: circuit, t_end: 20, targets: [D], interval: 0.025}
    circuit_continuous: {model: circuit, path: circuit, t_end: 20, targets: [D]}
    seir_20: {model: seir, path: seir, t_end: 40, targets: [E], interval: 20}
    seir_5: {model: seir, path: seir, t_end: 40, targets: [E], interval: 5}
    seir_1: {model: seir, path: seir, t_end: 40, targets: [E], interval: 1}
    seir_0p25: {model: seir, path: seir, t_end: 40, targets: [E], interval: 0.25, particles: 4000}
    seir_continuous: {model: seir, path: seir, t_end: 40, targets: [E]}
page:
  section: beyond
  file: snapshots
  view: intervals
  title: "From snapshots to continuous observation"
  caption: >-
    The paper's conclusion leaves open how its filter compares with one that sees only snapshots. Here the
    observed species is read without noise at regular times, on the first paths of Table 1. The filter's sd
    is the root of its mean variance: it estimates the same error as the L2 error does, with far less noise.
    Each exact snapshot thins the particles out, which makes that sd too small, so the most frequent ones
    get more particles.
