# @package _global_
defaults:
  - point_error
  - /problem/six_problems
  - _self_
  - override /filter: default

trials: 500
particles: 1000
experiment:
  floor: true
  stream: table1
page:
  section: beyond
  file: floors
  view: floors
  beside: table1
  title: "Error floors and calibration"
  caption: >-
    The floor, the root of E[Var(X | Y)], is the L2 error of the exact filter, here on the paths of
    Table 1. A filter's own error is its distance from the exact mean. The default filter's intervals
    should hold the truth as often as the exact filter says: for a count, that is more than 68% or 95%.
    A parameter's intervals come out too narrow when few distinct values are left.
