# @package _global_
defaults:
  - step_size
  - _self_
  - override /model: abundant
  - override /filter: default

trials: 40
particles: 3000
t_end: 10
experiment:
  targets: [P]
  steps: [0.3, 0.1, 0.03, 0.01, 0.003]
page:
  section: beyond
  file: tau_leaping
  title: "Steps for an abundant hidden species"
  caption: >-
    The paper's conclusion proposes tau-leaping. Here the hidden reactions are stepped between the observed
    jumps, on paths that were simulated event by event. Errors are root mean squares at the final time, from
    the exact filter of the model without steps; those of the mean and the sd are in units of its sd.
    Without steps, what is left is the particles' own noise. A step draws one number for each hidden
    reaction, five here, and an event draws one.
