# The root of every config. docs/config.md describes the keys.
defaults:
  - _self_
  - model: linear
  - filter: default
  - cluster: local
  - scale: paper
  - experiment: point_error

model_file: null
system_size: null
one_way: []
data_file: null
t_start: null
interval: null
trials: 100
particles: 1000
t_end: 20
seed: 1
out: null
overwrite: false
report: true

experiment:
  stream: null
  parts: {}

page: {section: null, file: null, title: null, caption: null, view: null, beside: null}
