# @package _global_
defaults:
  - calibration
  - _self_
  - override /model: linear
  - override /filter: infer

trials: 500
experiment:
  stream: table1
  parts:
    linear_c2: {t_end: 40, observed: [A], priors: {c2: "uniform(4, 6)"}}
page:
  section: beyond
  file: infer_c2
  title: "The intervals for c2, by infer"
  caption: >-
    The paths are those of Table 1 and of the error floors above, where the filter's intervals for c2 come
    out too narrow. If a posterior is right, the truth's rank among its draws is uniform.
