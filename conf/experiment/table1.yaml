# @package _global_
defaults:
  - resampling_table
  - /problem/six_problems
  - _self_
  - override /filter: paper

trials: 500
particles: 1000
page:
  section: paper
  file: table1
  title: "Table 1. Three resampling rules on six problems"
  caption: >-
    The three rules filter the same simulated paths. A trial collapses when every particle dies; the
    errors are those of the other trials. Intervals are two standard errors wide on each side.
