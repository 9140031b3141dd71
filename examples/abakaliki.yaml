# Smallpox in Abakaliki, Nigeria, 1967: an SIR epidemic in a community of 120, of which only the
# removals R were recorded (O'Neill and Roberts 1999). Time is in days from the first removal.
# One person is taken to be infective just after that removal.
species: {I: 1, S: 119 - I, R: 1}
parameters: {beta: 0.0889, gamma: 0.0761}
reactions:
  - {name: infection, equation: S + I -> 2 I, propensity: beta * S * I / 119}
  - {name: removal, equation: I -> R, rate: gamma}
observed: [R]
priors:
  beta: uniform(0.03, 0.3)
  gamma: uniform(0.03, 0.3)
