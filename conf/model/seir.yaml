# An epidemic with an incubation period (Rathinam and Yu, section 5.4).
species: {S: 500, E: 20, R: 0, I: 5}
parameters: {beta: 0.05, kappa: 0.2, gamma: 0.05}
reactions:
  - {equation: S + I -> E + I, propensity: beta * S * I / (S + E + I + R)}
  - {equation: E -> I, rate: kappa}
  - {equation: I -> R, rate: gamma}
observed: [I]
