# Protein A binds the promoter D of its own gene (Rathinam and Yu, section 5.2, where D is D_A).
species: {D: 3, D_bound: 0, A: 15}
parameters: {c1: 0.3, c2: 3.0, c3: 0.5, c4: 0.2, c5: 0.06}
reactions:
  - {equation: D + A -> D_bound, rate: c1}
  - {equation: D_bound -> D + A, rate: c2}
  - {equation: D -> D + A, rate: c3}
  - {equation: D_bound -> D_bound + A, rate: c4}
  - {equation: A -> 0, rate: c5}
observed: [A]
