# The plague in Eyam, England, 1666: susceptible and infective villagers, counted without noise from
# mid-June. Time is in months. The counts are Raggett's (1982), as given in the R package MultiBD.
species: {S: 254, I: 7, R: 0}
parameters: {beta: 0.0196, gamma: 3.204}
reactions:
  - {name: infection, equation: S + I -> 2 I, rate: beta}
  - {name: death, equation: I -> R, rate: gamma}
readings: {S: S, I: I}
priors:
  beta: loguniform(0.002, 0.2)
  gamma: loguniform(0.5, 20)
