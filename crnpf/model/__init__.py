"""A checked stochastic reaction network, as expression trees. Nothing here reads a file or compiles code.

The model and its parts:

    model            `Model`, which every public function takes
    reaction         reactions, their equations and their propensities
    counts           the distribution of one initial count
    readings         the measurement model of one column of the data
    priors           the prior of one unknown parameter
    events           assignments that fire when a condition turns true, or periodically
    draws            the random numbers in those assignments, and in the values of parameters
    effects          random effects: each series' own values of those parameters
    description      the text that `print` shows of a model

Probability distributions:

    distribution     the `Distribution` type
    families         the definition of each family, for readings, priors, initial counts and draws
    formulas         pieces of formula that those definitions share
    censoring        a censored observation, or range

Expressions:

    expression       the trees, and their evaluation with NumPy
    parser           text to tree
    bounds           interval arithmetic

From the content of a model file to a `Model`:

    editing          changes that content, for `Model.replace` and the command line
    document         checks the sections, and builds the parts
    event_list       does so for the section of events
    scope            resolves names, and writes out definitions
    plain            mappings, lists and text, with errors that give the line
    conflicts        the features that cannot go together

Indices, which are expanded before anything else is read:

    indices          the labels of each index
    subscripts       names such as E[0-4,1]
    templates        fills one text with labels, and writes out its sums
    expansion        repeats the entries of every section
    overriding       which entry defines a name, if several do

What the engines need to know about a model:

    initial          draws or lists initial states
    steps            the rules of tau-leaping
    stationary       the network whose stationary distribution a stationary start is
    branching        a linear network as a branching process
    drift            the rate equations, and their fixed points
    time_dependence  where a rate changes smoothly with time, and where it jumps
    time_scales      how many firings a path has, and how long a step may be
    growth           conservation laws and other structural properties
    domain           the parameter values that the model can take
    faults           explains an invalid state in an error message
"""
