# @package _global_
# The particle filter with tau-leaping steps, against the exact filter of the same model without them.
experiment:
  kind: step_size
  targets: []  # by default, every hidden species and unknown parameter
  steps: []  # by default the model's own, or a tenth of t_end, and four halvings of it
