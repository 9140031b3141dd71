# Influenza in an English boarding school of 763 boys, 1978: the number in bed on each day (British
# Medical Journal 1978, 1, 578, as given in the R package pomp). One boy is ill on day 0.
species: {S: 762, I: 1}
parameters: {beta: 1.8, gamma: 0.5}
derived: {R0: beta / gamma}
reactions:
  - {name: infection, equation: S + I -> 2 I, propensity: beta * S * I / 763}
  - {name: recovery, equation: I -> 0, rate: gamma}
readings:
  in_bed: poisson(I + 0.000001)  # a path that has died out is then very unlikely, not impossible
priors:
  beta: loguniform(0.2, 20)
  gamma: loguniform(0.05, 5)
