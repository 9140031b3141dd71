method: infer
