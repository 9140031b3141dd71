# Weekly reports of measles in Consett, 1948 (He, Ionides and King 2010, J. R. Soc. Interface 7, 271-283).
# The model and its stated values are those of King and Ionides' course on pomp. Time is in weeks.
species: {S: round(susceptible * 38000), I: 1, H: 0}
parameters: {beta: 3.788053, susceptible: 0.5884615, rho: 0.0578516}
step: 1 / 7
reactions:
  - {equation: S + I -> 2 I, rate: beta / 38000}
  - {equation: I -> H, rate: 2}
readings:
  reports: negbinomial(rho * H, 10)
resets: [H]
priors:
  beta: loguniform(1, 80)
  susceptible: uniform(0.02, 1)
  rho: beta(1, 3)
