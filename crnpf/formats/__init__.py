"""Read model files, in YAML or SBML.

Each reader produces the *content* of a model: plain mappings, lists and text, shaped like a YAML model file
(docs/models.md). The package `model` then checks the content and builds a `Model` from it.

load          `crnpf.load_model`, which finds the file and picks the reader.
yaml_file     Reads YAML, keeping every scalar as text with its line number.
sbml          Translates the species, parameters, rules and reactions of an SBML model.
sbml_file     Parses and validates the SBML document, with libSBML.
sbml_math     Translates MathML to expression trees.
sbml_events   Translates SBML events.
net_rate      Splits the net rate of a reversible SBML reaction into two propensities.
table_file    Reads the tables that a model file names.
scaling       Converts amounts and rate laws to counts and propensities, given a system size.
"""
