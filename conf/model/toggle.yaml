# Two genes that repress each other (Rathinam and Yu, section 5.3).
species: {S1: 0, S2: 0}
parameters: {alpha1: 50.0, alpha2: 16.0, beta: 2.5, gamma: 1.0}
reactions:
  - {equation: 0 -> S1, propensity: alpha1 / (1 + S2^beta)}
  - {equation: S1 -> 0, rate: 1}
  - {equation: 0 -> S2, propensity: alpha2 / (1 + S1^gamma)}
  - {equation: S2 -> 0, rate: 1}
observed: [S2]
