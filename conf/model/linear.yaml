# S is born, dies and makes A (Rathinam and Yu, section 5.1).
species: {A: 0, S: 5}
parameters: {c1: 1.0, c2: 5.0, c3: 1.0}
reactions:
  - {equation: S -> S + A, rate: c1}
  - {equation: 0 -> S, rate: c2}
  - {equation: S -> 0, rate: c3}
observed: [S]
