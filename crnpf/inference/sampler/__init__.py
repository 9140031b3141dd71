"""Adaptive importance sampling. It knows the priors and an Estimator, and nothing of reaction networks."""
