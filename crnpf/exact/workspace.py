"""The memory of the exact solver."""

from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import RunError
from ..kernels.stops import Stops
from ..model.expression import CLOCK, names_in
from ..model.model import Model
from ..vector.arrays import IndexTable, Indices, Integers, Reals, Table, aligned
from ..vector.lanes import WIDTH, padded
from ..vector.struct import Struct
from .kernels import ExactKernels, ExactNetwork, shapes_of
from .masses import MassKernels, mass_kernels

# What a step returns.
ARRIVED, UNDER_WAY, NO_ROOM, BELIEF_FULL, BAD_STATE, TOO_MANY_STATES, TOO_MUCH_WORK, CANCELLED = range(8)
STIFF, UNSETTLED = range(8, 10)  # it asks for an implicit step; a stationary start was not found

KEPT_WHOLE = 256  # states of a closed set, up to which dropping any would save little
_MOST_BOXES = 128  # some 20 splits find one count, and a row reads only a few


class TooLarge(RunError):
    def __init__(self, cause: str, joint: str = ";") -> None:
        super().__init__(f"the exact filter {cause}{joint} use the particle filter (--method particle)")


def too_large(refusal: int, where: str = "") -> TooLarge:
    if refusal == UNSETTLED:
        return TooLarge(
            f"finds that the model does not settle{where}, so it has no stationary start: its counts keep "
            f"growing or moving within {limits.EXACT_STATES:,} states, and if they do settle beyond those",
            joint=",",
        )
    if refusal == TOO_MANY_STATES:
        return TooLarge(f"would need more hidden states than its limit of {limits.EXACT_STATES:,}{where}")
    return TooLarge(f"would need more than its limit of {limits.EXACT_WORK:.0e} operations{where}")


class Belief(Struct):
    """The law of the hidden state, for one value of the parameters in each lane. Masses are logarithms."""

    size: int
    room: int
    states: Table
    mass: Reals  # normalized
    heaviest: int  # state, in the first lane
    log_likelihood: Reals
    constants: Reals
    per_lane: Reals  # the unknown parameters, if there are several lanes
    abandoned: bool  # it has no states, and merely passes the stops
    idle: bool  # go to a stop's time, but leave out its action

    depths: Reals  # on the way to each stop, a share of the mass below exp(-depth) may be dropped
    depth: float  # of the present step
    precision: float  # the share of each state's mass that a series may leave out, where nothing is dropped
    lost: Reals  # on the way to the next stop, in the units of the likelihood
    pruned: Reals  # by the last step: after a stop, that counts towards the next one

    # A piece is a stretch at constant rates: up to the next stop or, with a clock, half of a window.
    time: float  # at which the piece began
    under_way: bool
    left: float
    piece_end: float
    acts: bool  # the stop's action follows the piece
    half: int  # -1 for a window's first, 1 for its second
    widest: float  # for the next window
    fewest_windows: int  # between two stops
    leg_start: float  # the time of the last stop
    stop: int  # to which it is on its way

    # Implicit steps. implicit.py takes them, and leaves their landing to `step`.
    is_stiff: bool  # the last step was one
    has_result: bool  # the workspace holds one
    is_declined: bool  # the next step is a series
    was_implicit: bool  # any so far
    stride: float
    step_error: float  # that is allowed, as a share of each state's mass
    series_until: float  # the work before which none is tried,
    patience: float  # and how much of it the last wait was
    even_span: float  # the length that the latest steps have not doubled,
    even_steps: int  # and how many they are
    is_too_wide: bool  # its band, for any to pay

    layers: int  # of hidden events that the set grows by
    longest: float  # step
    largest: int
    work: float
    allowance: float


class Workspace(Struct):
    """What a step works in. Arrays along the states have `room` columns, times `lanes` where they vary."""

    kernels: ExactKernels
    masses: MassKernels
    stops: Stops
    signals: Integers
    lanes: int
    drifts: bool  # some rate changes with time other than in steps
    reads_variables: bool  # a reading depends on what events set
    changes: Table  # (reaction, row of a state)
    hidden: Integers  # the reactions that change no observed count; each is a link between states
    observable: Integers
    members: Integers  # the reactions of each way: they make the same jump, and the same hidden change
    first_member: Integers  # of each way
    first_way: Integers  # of each jump
    resets: Integers  # rows
    first_reset: int  # the slot of the constants that says whether the first of them is due
    fences: Table  # (fence, row): sums that must not pass
    fence_limits: Table  # (row of readings, fence)
    read_rows: Integers  # of a state: the counts that the readings depend on
    boxes: Table  # of counts, as `best_densities` takes them
    heights: Table  # (box, lane): the best density in each
    spreads: Table  # as the kernel of that name fills it,
    in_parts: Table  # and for each shape the most and the sum over the parts of a window

    room: int
    size: int  # of the set, whose first `expanded` states have had their links followed
    expanded: int
    largest: int  # size so far
    enough: int  # states, past which the set grows only if it must
    layers: int
    span: float
    crowded: bool
    swiftest: float  # the largest of `fastest`
    status: int
    work_before: float  # the belief's, when the step could last be taken back
    is_implicit: bool
    implicit_cost: float  # for each state
    terms: int
    in_logs: bool  # the series was summed in logarithms
    whole: bool  # the set is closed, and each of its states keeps its mass to a relative precision
    culprit: Reals

    states: Table
    table: Indices  # a hash table of their positions
    rates: Table  # (reaction, state)
    targets: IndexTable  # (link, state), or -1 for nowhere

    offsets: Indices  # the matrix P; kernels.series describes it
    filled: Indices
    sources: Indices
    chances: Reals
    stay: Reals
    unsound: Reals
    terms_memory: Table  # two rows, used in turn
    result: Reals
    scratch: Reals

    factors: Table  # (way, state): the weight of each way in which a state can go through the stop
    landings: IndexTable  # (way, state): its position in `after`, or -1
    ways: int
    landed: int
    after: Table
    after_mass: Reals
    kept_as: Indices  # for each state of `after`, its position in the new belief, or -1

    fastest: Reals  # these have one entry for each lane
    events: Reals
    shift: Reals  # the rate at which even the slowest state loses mass
    total: Reals  # of `result`, without the edge
    escaped: Reals  # to the edge
    lost: Reals  # in this step, in the units of `result`
    kept_mass: Reals
    entropy_before: Reals  # the stop's action
    entropy_after: Reals
    sums: Reals  # scratch
    unwanted: Reals  # output that nothing reads


def new_workspace(
    model: Model, network: ExactNetwork, stops: Stops, lanes: int, signals: np.ndarray
) -> Workspace:
    _check_events(model)
    changes = np.zeros((len(model.reactions), len(model.hidden) + len(model.variables)))
    changes[:, : len(model.hidden)] = model.stoichiometry(model.hidden)
    jumps = [_ways(group, changes) for group in network.structure.jump_groups.values()]
    ways = [way for jump in jumps for way in jump]
    arguments = [argument for reading in model.readings.values() for argument in reading.arguments]
    read = set().union(*map(names_in, arguments))
    shapes = len(shapes_of(network.structure))
    boxes = _MOST_BOXES if len(model.readings) > 1 else 1
    per_lane = (
        *("fastest", "events", "shift", "total", "escaped", "lost", "kept_mass"),
        *("entropy_before", "entropy_after", "sums", "unwanted"),
    )
    space = Workspace(
        kernels=network.kernels,
        masses=mass_kernels(lanes),
        stops=stops,
        signals=signals,
        lanes=lanes,
        drifts=model.drifts,
        reads_variables=bool(read & {*model.variables}),
        read_rows=np.flatnonzero([name in read for name in model.hidden]),
        boxes=np.zeros((boxes, 2 * len(model.hidden))),
        heights=aligned((boxes, padded(lanes))),
        spreads=aligned((2 * shapes, padded(lanes))),
        in_parts=aligned((2 * shapes, padded(lanes))),
        changes=changes,
        hidden=np.flatnonzero(~model.stoichiometry(model.observed).any(axis=1)),
        observable=np.flatnonzero(model.stoichiometry(model.observed).any(axis=1)),
        members=np.array([index for way in ways for index in way], np.int64),
        first_member=np.cumsum([0, *map(len, ways)]),
        first_way=np.cumsum([0, *map(len, jumps)]),
        resets=np.array([model.hidden.index(name) for name in model.resets], np.int64),
        first_reset=network.structure.first_given + len(model.inputs),
        culprit=np.zeros(changes.shape[1] + 1),
        **dict(zip(per_lane, np.zeros((len(per_lane), padded(lanes))), strict=True)),
    )
    allocate(space, 256 if lanes == 1 else 32)
    return space


def _ways(reactions: list[int], changes: np.ndarray) -> list[list[int]]:
    ways: dict[bytes, list[int]] = {}
    for reaction in reactions:
        ways.setdefault(changes[reaction].tobytes(), []).append(reaction)
    return list(ways.values())


def can_allocate(space: Workspace, room: int) -> bool:
    (reactions, rows), links = space.changes.shape, space.hidden.size
    numbers = room * (2 * rows + space.lanes * (reactions + links + 9))
    return room <= 4 * limits.EXACT_STATES and numbers <= limits.ARRAY_VALUES // 10


def double_room(space: Workspace) -> bool:
    """False if that would pass a limit."""
    if is_possible := can_allocate(space, 2 * space.room):
        allocate(space, 2 * space.room)
    return is_possible


def allocate(space: Workspace, room: int) -> None:
    (reactions, rows), links, lanes = space.changes.shape, space.hidden.size, space.lanes
    ways, width = np.diff(space.first_way).max(initial=1), room + 2 * WIDTH
    space.room = room
    space.states, space.after = np.zeros((2, rows, width))
    space.table = np.empty(2 * room, np.int32)
    space.rates, space.factors = aligned((reactions, width * lanes)), aligned((ways, width * lanes))
    space.targets, space.landings = np.zeros((links, width), np.int32), np.zeros((ways, width), np.int32)
    space.offsets, space.filled, space.kept_as = np.zeros((3, width), np.int32)
    space.sources, space.chances = np.zeros(links * width, np.int32), aligned((links * width * lanes,))
    space.stay, space.unsound, space.result, space.after_mass, space.scratch = aligned((5, width * lanes))
    space.terms_memory = aligned((2, width * lanes))


def new_belief(space: Workspace, room: int, **fields: Any) -> Belief:
    log_likelihood, lost, pruned = np.zeros((3, space.lanes))
    belief = Belief(log_likelihood=log_likelihood, lost=lost, pruned=pruned, **fields)
    belief.states = np.zeros((space.changes.shape[1], 0))
    enlarge(belief, room)
    return belief


def enlarge(belief: Belief, room: int) -> None:
    """Kernels read whole vectors, so a spare one follows the `room`."""
    states = np.zeros((len(belief.states), room + WIDTH))
    mass = np.empty((room + WIDTH) * belief.lost.size)
    states[:, : belief.states.shape[1]] = belief.states
    mass[: belief.mass.size] = belief.mass
    belief.states, belief.mass, belief.room = states, mass, room


def culprit(model: Model, network: ExactNetwork, space: Workspace, belief: Belief) -> dict[str, float]:
    """The state in which a kernel found something that cannot be, with the parameters of its lane."""
    values = dict(zip(network.structure.inputs, belief.constants, strict=False))
    values |= zip((*model.hidden, *model.variables), space.culprit, strict=False)
    unknown = belief.per_lane.reshape(-1, space.lanes)[:, int(space.culprit[-1])]
    return values | dict(zip(model.priors, unknown, strict=True))


def _check_events(model: Model) -> None:
    """The set of states is finite only if nothing in it depends on the times of hidden reactions."""
    random = set(model.hidden)
    for event in model.events * len(model.events):
        if names_in(event.condition) & random:
            random |= {name for name, _ in event.assignments}
    for event in model.events:
        keeps_time = any(CLOCK in names_in(value) for _, value in event.assignments)
        if any(names_in(alarm) & random for alarm in event.alarms) or (
            keeps_time and names_in(event.condition) & random
        ):
            raise TooLarge(f"cannot follow the event {event}, whose timing depends on the hidden path")
