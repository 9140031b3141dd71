# A gene at steady state, which an inducer switches on. bursts.csv is simulated from these values.
species: {Off: 1, On: 0, M: 0}
start: stationary
parameters: {dose: 1, k_on: 0.5, k_off: 3, make: 40}
inputs: [dose]
derived: {burst_size: make / k_off}
reactions:
  - {equation: Off <-> On, rate: [k_on * dose, k_off]}
  - {equation: On -> On + M, rate: make}
  - {equation: M -> 0, rate: 1}
readings: {rna: M}
priors:
  k_on: loguniform(0.01, 10)
  k_off: loguniform(0.1, 100)
  make: loguniform(5, 500)
