# @package _global_
defaults:
  - posterior
  - _self_
  - override /model: toggle
  - override /filter: infer

experiment:
  stream: fig07
  parts:
    alpha1: {priors: {alpha1: "uniform(40, 60)"}, t_end: 2000, times: [2000]}
page:
  section: beyond
  file: infer_07
  view: cure
  beside: exact07, fig07
  title: "Figure 7(a) again, by infer"
  caption: >-
    The posterior of alpha1 at the end of the path of Figure 7(a). The paper's filter has few distinct
    values left by then; infer starts each likelihood afresh, so nothing thins out.
