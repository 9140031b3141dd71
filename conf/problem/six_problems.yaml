# @package _global_
# The rows of Table 1.
experiment:
  parts:
    linear: {model: linear, t_end: 20, targets: [A]}
    circuit: {model: circuit, t_end: 20, targets: [D]}
    toggle: {model: toggle, t_end: 20, targets: [S1]}
    seir: {model: seir, t_end: 40, targets: [E]}
    linear_c2: {model: linear, t_end: 40, observed: [A], priors: {c2: "uniform(4, 6)"}, targets: [c2]}
    seir_kappa: {model: seir, t_end: 40, priors: {kappa: "uniform(0.1, 0.3)"}, targets: [kappa]}
