# The posterior sampler of `crnpf infer`, for experiments that estimate only parameters.
method: infer
