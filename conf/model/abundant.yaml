# A slow switch drives an abundant, short-lived protein P. We see only the rare flashes Y that it causes.
species: {Idle: 1, Active: 0, P: 100, Y: 0}
parameters: {switch: 0.2, basal: 200, induced: 800, decay: 2, flash: 0.01}
reactions:
  - {equation: Idle -> Active, rate: switch}
  - {equation: Active -> Idle, rate: switch}
  - {equation: 0 -> P, rate: basal}
  - {equation: Active -> Active + P, rate: induced}
  - {equation: P -> 0, rate: decay}
  - {equation: P -> P + Y, rate: flash}
observed: [Y]
