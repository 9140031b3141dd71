"""One step of the unnormalized filtering equations, by uniformization.

With a rate L at least every state's total propensity, exp(t Q) = exp(-L t) sum (L t)^k / k! P^k for
P = 1 + Q / L. No term is negative, so even tiny probabilities keep their relative accuracy.
"""

import numpy as np

from ..vector.jit import entry, helper, run_kernel
from ..vector.lanes import WIDTH
from .statespace import FULL, clear_table, explore, find_or_add

LONGEST = 400.0  # L t of one step: exp of it is far from overflow
SMALLEST = 1e-140  # the share below which even a closed set drops a state

# Rows of `vectors`.
MASS, STAY, TERM, NEXT_TERM, RESULT, SUMS, UNSOUND = range(7)

# What `step` writes to `report`.
SPAN, EVENTS, TERMS, EXPANDED, REACHED, LAYERS, LOG_FACTOR, LOST, CULPRIT, CROWDED = range(10)

# What `step` returns, unless it is the number of states left.
NO_ROOM, BAD_PROPENSITY = -1, -2


@helper
def _total(values: np.ndarray) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total


@entry
def propagate(
    term_kernel: int,
    sources: np.ndarray,
    chances: np.ndarray,
    vectors: np.ndarray,
    size: int,
    events: float,
    floor: float,
    most: int,
) -> int:
    """RESULT = sum events^k / k! P^k MASS, until the rest is below `floor` of it, or for `most` terms.

    Row i of P has STAY[i] on the diagonal, and chances[link, i] in column sources[link, i]. All rows
    have one length, with a vector's room to spare.
    """
    stay, result, term, following, sums = (
        vectors[STAY],
        vectors[RESULT],
        vectors[TERM],
        vectors[NEXT_TERM],
        vectors[SUMS],
    )
    for i in range(size):
        result[i] = term[i] = vectors[MASS, i]
    for i in range(size, size + WIDTH):
        result[i] = term[i] = stay[i] = 0.0
        for link in range(len(sources)):
            sources[link, i], chances[link, i] = 0, 0.0
    weight = 1.0
    for k in range(1, most + 1):
        weight *= events / k
        run_kernel(
            term_kernel,
            sources,
            chances,
            stay.size,
            len(sources),
            stay,
            term,
            following,
            result,
            size,
            weight,
            sums,
        )
        term, following = following, term
        if k > events and weight * events / (k + 1 - events) * sums[0] < floor * sums[1]:
            return k
    return most


@helper
def _fastest_rate(rates: np.ndarray, vectors: np.ndarray, expanded: int, size: int) -> float:
    """Put total propensities in STAY. The edge, and states with an impossible propensity, absorb."""
    fastest = 1e-300
    for state in range(size):
        total = 0.0
        for reaction in range(len(rates) if state < expanded else 0):
            total += rates[reaction, state]
        vectors[UNSOUND, state] = not total < np.inf
        if state >= expanded or vectors[UNSOUND, state]:
            total = 0.0
            for reaction in range(len(rates)):
                rates[reaction, state] = 0.0
        vectors[STAY, state], fastest = total, max(fastest, total)
    return fastest


@helper
def _build_matrix(
    hidden: np.ndarray,
    rates: np.ndarray,
    targets: np.ndarray,
    sources: np.ndarray,
    chances: np.ndarray,
    vectors: np.ndarray,
    size: int,
    fastest: float,
) -> None:
    for state in range(size):
        vectors[STAY, state] = 1.0 - vectors[STAY, state] / fastest
    for link in range(hidden.size):
        for state in range(size):
            sources[link, state], chances[link, state] = 0, 0.0
        for state in range(size):
            if rates[hidden[link], state] > 0:
                target = targets[link, state]
                sources[link, target], chances[link, target] = state, rates[hidden[link], state] / fastest


@helper
def _jump(
    changes: np.ndarray,
    jumps: np.ndarray,
    states: np.ndarray,
    rates: np.ndarray,
    result: np.ndarray,
    table: np.ndarray,
    landings: np.ndarray,
    after: np.ndarray,
    mass: np.ndarray,
) -> int:
    """Move `result` along the reactions `jumps` into `after` and `mass`. With none, every state stays."""
    table, size = table[: clear_table(table, result.size * jumps.size)], 0
    for link in range(max(jumps.size, 1)):
        for state in range(result.size):
            flow = result[state] * (rates[jumps[link], state] if jumps.size else 1.0)
            landings[link, state] = -1
            if flow > 0:
                if size >= mass.size - 1:
                    return NO_ROOM
                for row in range(len(states)):
                    after[row, size] = states[row, state] + (changes[jumps[link], row] if jumps.size else 0)
                landings[link, state] = landing = find_or_add(table, after, size) if jumps.size else size
                mass[landing] = flow if landing == size else mass[landing] + flow
                size += landing == size
    return size


@helper
def _prune(after: np.ndarray, mass: np.ndarray, floor: float, kept_as: np.ndarray, report: np.ndarray) -> int:
    """Normalize `mass`, and close up over the states that have less than `floor` of it."""
    total, kept = _total(mass), 0
    for state in range(mass.size):
        share = mass[state] / total
        kept_as[state] = kept if share > floor else -1
        if share > floor:
            for row in range(len(after)):
                after[row, kept] = after[row, state]
            mass[kept], kept = share, kept + 1
        else:
            report[LOST] += share
    report[LOG_FACTOR] += np.log(total)
    return kept


@entry
def step(
    prepare_kernel: int,
    rates_kernel: int,
    term_kernel: int,
    constants: np.ndarray,
    observed: np.ndarray,
    changes: np.ndarray,
    hidden: np.ndarray,
    jumps: np.ndarray,
    belief: np.ndarray,
    span: float,
    longest: float,
    floor: float,
    layers: int,
    reals: np.ndarray,
    links: np.ndarray,
    table: np.ndarray,
    report: np.ndarray,
) -> int:
    """Advance `belief` (hidden counts, then mass; a column per state) by up to `longest` of `span`.

    If that completes the span, make the jump. The new belief is left in the first rows of `reals`,
    whose layout is that of `Workspace`.
    """
    species, count, width = len(belief) - 1, len(changes), hidden.size
    after, mass, states = reals[:species], reals[species], reals[species + 1 : 2 * species + 1]
    rest = reals[2 * species + 1 :]
    rates, chances, vectors = rest[:count], rest[count : count + width], rest[count + width :]
    targets, sources, kept_as, landings = (
        links[:width],
        links[width : 2 * width],
        links[2 * width],
        links[2 * width + 1 :],
    )
    start, room = belief.shape[1], reals.shape[1] - 2 * WIDTH
    if start > room:
        return NO_ROOM
    for column in range(observed.size):
        constants[column] = observed[column]
    run_kernel(prepare_kernel, constants, 1)
    for row in range(species):
        for state in range(start):
            states[row, state] = belief[row, state]

    taken, enough, result = min(span, longest), 3 * start + 2000, vectors[RESULT, :0]
    report[CROWDED] = False
    while True:
        depth = layers if span > 0 else 1
        expanded, size = explore(
            rates_kernel,
            constants,
            changes,
            hidden,
            states,
            rates,
            targets,
            table,
            start,
            depth,
            enough,
            room,
        )
        if expanded == FULL:
            return NO_ROOM
        fastest = _fastest_rate(rates, vectors, expanded, size)
        _build_matrix(hidden, rates, targets, sources, chances, vectors, size, fastest)
        for state in range(size):
            vectors[MASS, state] = belief[species, state] if state < start else 0.0
        taken = min(taken, LONGEST / fastest)
        report[TERMS] = propagate(
            term_kernel, sources, chances, vectors, size, taken * fastest, floor, 10_000
        )
        result = vectors[RESULT, :expanded]
        total, escaped = _total(result), _total(vectors[RESULT, expanded:size])
        if escaped <= floor * total:
            break
        # A shorter step needs a thinner margin. Below one event, pruning would undo each step's spread.
        if size > enough and taken * fastest > 4:
            taken, report[CROWDED] = taken / 4, True
        else:
            layers, enough = layers + layers // 2 + 2, max(enough, 2 * size)

    for state in range(expanded):
        if vectors[UNSOUND, state] and result[state] > floor * total:
            report[CULPRIT] = state
            return BAD_PROPENSITY
        result[state] /= total
    report[SPAN], report[EVENTS], report[EXPANDED], report[REACHED] = taken, taken * fastest, expanded, size
    report[LAYERS] = layers - 1 if span > 0 and layers > 2 and escaped < 1e-4 * floor * total else layers
    report[LOG_FACTOR], report[LOST] = np.log(total) - taken * fastest, escaped / total
    landed = _jump(
        changes,
        jumps if taken == span else jumps[:0],
        states,
        rates,
        result,
        table,
        landings,
        after,
        mass[:room],
    )
    if landed < 0:
        return NO_ROOM
    # A small set that no hidden event leaves is cheap to keep whole.
    return _prune(after, mass[:landed], SMALLEST if expanded == size <= 200 else floor, kept_as, report)
