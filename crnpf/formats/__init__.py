"""The readers of model files: YAML and SBML, each to the plain content of a model."""
