"""The estimators that `infer` offers to the sampler: exact, by particles, and the cheaper of the two."""
