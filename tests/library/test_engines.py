"""Each engine through the interface alone, against closed forms; and a third engine, added from outside.

Throughout, X is a Poisson process of rate k, and a reading sees each molecule with probability 0.6.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import crnpf
from crnpf.engines import choose
from crnpf.engines.accuracy import CostLimit
from crnpf.engines.base import Engine
from crnpf.engines.fsp.engine import FspEngine
from crnpf.engines.likelihoods import LikelihoodRequest, Likelihoods, Status, isolating_undefined
from crnpf.engines.smc.engine import SmcEngine, SmcSettings
from crnpf.engines.smc.explosions import FiringCap
from crnpf.engines.states import HiddenStates, StateQuery, StateRequest
from crnpf.problem import support
from crnpf.problem.problem import pose_problem
from support import Z, assert_mean, network, no_warning, table

SEEN = 0.6
MODEL = network(
    {"X": 0}, {"0 -> X": "k"}, readings={"y": f"binomial(X, {SEEN})"}, priors={"k": "gamma(4, 1)"}
)
# The first two series are equal, and the third has their start: every kind of sharing applies.
TIMES, COUNTS = np.array([2.0, 2.0, 3.0, 1.0]), np.array([5, 5, 9, 1])
CELLS = pd.DataFrame({"series": [*"abcd"], "time": TIMES, "y": COUNTS})


def with_start_rows(cells):
    """An empty row at the start makes each one a series that was followed in time."""
    return pd.concat([cells.assign(time=0.0, y=np.nan), cells]).sort_values(["series", "time"])


DESIGNS = {"followed": with_start_rows(CELLS), "snapshots": CELLS.assign(individuals=1)}


def problem_of(design, **wanted):
    options = {"count": "individuals"} if design == "snapshots" else {}
    data = crnpf.read_observations(DESIGNS[design], MODEL, t_start=0, **options)
    assert all(each.is_snapshot == (design == "snapshots") for each in data)
    return pose_problem(MODEL, data, **wanted)


def in_order(problem):
    """The time and the count of each series' only reading."""
    return np.array([[each.time[-1], each.readings[0, 0]] for each in problem.schedules]).T


def exact_terms(problem, k):
    times, counts = in_order(problem)
    return stats.poisson.logpmf(counts, SEEN * k * times)


def exact_mean(problem, series, k, time, is_seen):
    """Of X. Once the row is seen, the molecules that it saw were born at uniform times."""
    end, count = in_order(problem)[:, series]
    return count * time / end + (1 - SEEN) * k * time if is_seen else k * time


class PoissonEngine(Engine):
    """A third engine, for one row in each series of this model."""

    name = "poisson"

    def _log_likelihoods(self, values, request, rng):
        problem = self.problem
        terms = np.column_stack([self._term(schedule, values[:, 0]) for schedule in problem.schedules])
        reply = Likelihoods.of(terms, seconds=np.full(len(values), 1e-9))
        if request.stops is not None:
            is_seen = np.concatenate(
                [np.arange(each.time.size) >= _row_stop(each) for each in problem.schedules]
            )
            reply.running = terms[:, problem.series_of(request.stops)] * is_seen[request.stops]
        return reply

    @staticmethod
    def _term(schedule, k):
        return stats.poisson.logpmf(schedule.readings[0, 0], SEEN * k * schedule.time[_row_stop(schedule)])

    def _hidden_states(self, values, request, rng):
        counts = np.arange(400.0)
        for query in request.queries:
            schedule = self.problem.schedules[query.series]
            for stop, given in zip(query.stops, query.given, strict=True):
                for value in np.flatnonzero(query.last_wanted(len(values)) >= given):
                    weights = self._distribution(schedule, stop, given, values[value, 0], counts)
                    yield HiddenStates(
                        query.series, stop, given, counts[None], weights, np.full(counts.size, value)
                    )

    @staticmethod
    def _distribution(schedule, stop, given, k, counts):
        time, row = schedule.time[stop], _row_stop(schedule)
        if given < row:
            return stats.poisson.pmf(counts, k * time)
        before = min(time, schedule.time[row])
        seen = stats.binom.pmf(counts, schedule.readings[0, 0], before / schedule.time[row])
        return np.convolve(seen, stats.poisson.pmf(counts, k * (time - SEEN * before)))[: counts.size]


def _row_stop(schedule):
    rows = [stop for stop in range(schedule.time.size) if schedule.readings_at(stop)]
    return rows[0] if rows else schedule.time.size


EXACT = [FspEngine, PoissonEngine]
K = np.array([2.0, 3.5, 6.0, 2.5, 3.0, 4.0, 5.0])  # enough to fill a vector
BY_SERIES = np.array([[2.0, 5.0, 2.0, 3.0], [4.0, 4.5, 4.0, 1.0]])  # the first and the third agree


def ask(engine, values, seed=0, **request):
    return engine.log_likelihoods(
        np.asarray(values)[..., None], LikelihoodRequest(**request), np.random.default_rng(seed)
    )


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", EXACT)
@pytest.mark.parametrize("values", [K, BY_SERIES], ids=["shared", "by series"])
def test_an_exact_engine_gives_each_series_its_own_log_likelihood(kind, design, values):
    problem = problem_of(design)
    reply, expected = ask(kind(problem), values), exact_terms(problem, values.reshape(len(values), -1))
    np.testing.assert_allclose(reply.by_series, expected, rtol=0, atol=1e-7)
    np.testing.assert_allclose(reply.total, expected.sum(axis=1), rtol=0, atol=1e-7)
    assert (reply.status == Status.COMPUTED).all()


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("k", [np.array(3.0), BY_SERIES[0]], ids=["shared", "by series"])
def test_particles_are_unbiased_for_each_series_and_for_all(design, k):
    problem = problem_of(design)
    reply = ask(SmcEngine(problem), np.broadcast_to(k, (400, *k.shape)), settings=SmcSettings(300))
    assert_mean(np.exp(reply.by_series - exact_terms(problem, k)), 1.0)
    assert_mean(np.exp(reply.total - exact_terms(problem, k).sum()), 1.0)
    np.testing.assert_allclose(reply.by_series.sum(axis=1), reply.total)


def test_a_row_counts_for_all_its_individuals():
    data = crnpf.read_observations(CELLS.assign(n=[2, 1, 7, 1]), MODEL, t_start=0, count="n")
    problem = pose_problem(MODEL, data)
    expected = exact_terms(problem, 3.0) * [each.copies for each in data]
    np.testing.assert_allclose(ask(FspEngine(problem), [3.0]).by_series[0], expected, atol=1e-7)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", [*EXACT, SmcEngine])
@pytest.mark.parametrize("values", [K[:2], BY_SERIES], ids=["shared", "by series"])
def test_the_running_log_likelihood_starts_afresh_with_each_series(kind, design, values):
    problem = problem_of(design, times=[0.5])
    before_and_after = np.ravel([problem.first_stops[1:] - 2, problem.first_stops[1:] - 1], order="F")
    reply = ask(kind(problem), values, stops=before_and_after)
    np.testing.assert_allclose(reply.running[:, 0::2], 0, atol=1e-7)
    np.testing.assert_allclose(reply.running[:, 1::2], reply.by_series, rtol=1e-12)


def mean_states(engine, values, queries, seed=0, **request):
    """The mean of X for each series, stop, given stop and value; in the order that the interface promises."""
    found, replies = (
        {},
        engine.hidden_states(
            values[..., None], StateRequest(queries, **request), np.random.default_rng(seed)
        ),
    )
    for reply in replies:
        assert not found or (reply.series, reply.given) >= (list(found)[-1][0], list(found)[-1][2])
        for value in np.unique(reply.value):
            own = reply.value == value
            assert reply.weights[own].sum() == pytest.approx(1)
            found[reply.series, reply.stop, reply.given, value] = reply.states[0, own] @ reply.weights[own]
    return found


def three_questions(problem, values):
    """For each series: filtering at time 0.5, smoothing there, and filtering at the end. With answers."""
    queries, expected = [], {}
    for series, schedule in enumerate(problem.schedules):
        early, last = int(schedule.stops_at(np.array([0.5]))[0]), schedule.last_stop
        queries.append(StateQuery(series, np.array([early, early, last]), np.array([early, last, last])))
        for stop, given in zip(queries[-1].stops, queries[-1].given, strict=True):
            for value, k in enumerate(np.broadcast_to(values.reshape(len(values), -1), (len(values), 4))):
                mean = exact_mean(problem, series, k[series], schedule.time[stop], given == last)
                expected[series, stop, given, value] = mean
    return queries, expected


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", EXACT)
@pytest.mark.parametrize("values", [K[:2], BY_SERIES], ids=["shared", "by series"])
def test_an_exact_engine_filters_and_smooths(kind, design, values):
    problem = problem_of(design, times=[0.5])
    queries, expected = three_questions(problem, values)
    assert mean_states(kind(problem), values, queries) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("is_averaged", [False, True])
def test_particles_filter_and_smooth(is_averaged):
    problem, values = problem_of("followed", times=[0.5]), BY_SERIES[:1]
    queries, expected = three_questions(problem, values)
    runs = [
        mean_states(SmcEngine(problem), values, queries[1:3], seed, is_averaged=is_averaged)
        for seed in range(12)
    ]
    assert_mean([[run[key] for key in runs[0]] for run in runs], np.array([expected[key] for key in runs[0]]))


@pytest.mark.parametrize("kind", [*EXACT, SmcEngine])
def test_final_states_are_drawn_given_the_data(kind):
    problem = problem_of("followed")
    reply = ask(kind(problem), np.tile([3.0, 5.0], 150), final_states=True)
    for first, k in enumerate([3.0, 5.0]):
        expected = [
            exact_mean(problem, series, k, end, True) for series, end in enumerate(in_order(problem)[0])
        ]
        assert_mean(reply.final_states[first::2, :, 0], np.array(expected))


def test_a_value_is_computed_or_impossible_or_given_up():
    decay = network({"X": 5}, {"X -> 0": "k * X"}, readings={"y": "X"}, priors={"k": "gamma(4, 1)"})
    impossible = ask(FspEngine(pose_problem(decay, table([1, 2], y=[2, 3]), t_start=0)), [1.0])
    assert (impossible.total[0], impossible.status[0]) == (-np.inf, Status.COMPUTED)

    reply = ask(FspEngine(problem_of("followed")), [3.0, 1e5], cost_limit=CostLimit(1e-3))
    assert reply.status.tolist() == [Status.COMPUTED, Status.TOO_COSTLY]
    assert np.isnan(reply.total[1]) and np.isnan(reply.by_series[1]).all()
    assert " at k=1e5" in str(reply.too_large(1, " at k=1e5"))

    reply = ask(SmcEngine(problem_of("followed")), [3.0, 1e5], settings=SmcSettings(32, FiringCap(1e3)))
    assert reply.status.tolist() == [Status.COMPUTED, Status.EXPLODED]
    assert np.isnan(reply.total[1])


def test_a_term_that_is_negligible_in_a_sum_is_only_a_lower_bound():
    problem, k = problem_of("followed"), np.array([3.0, 40.0])
    reply, expected = (
        ask(FspEngine(problem), k, log_weights=np.zeros(2)),
        exact_terms(problem, k[:, None]).sum(axis=1),
    )
    assert reply.status.tolist() == [Status.COMPUTED, Status.NEGLIGIBLE]
    assert reply.total[1] <= expected[1]
    assert special.logsumexp(reply.total) == pytest.approx(special.logsumexp(expected), abs=1e-7)


@pytest.mark.parametrize("kind", [FspEngine, SmcEngine])
def test_an_undefined_value_spoils_no_other(kind):
    model = network(
        {"X": 0}, {"0 -> X": "k - X"}, readings={"y": "poisson(X + 1)"}, priors={"k": "uniform(0, 9)"}
    )
    engine, k = kind(pose_problem(model, table([5], y=[2]), t_start=0)), np.array([2.0, 2.5, 3.0])
    reply = isolating_undefined(lambda positions: ask(engine, k[positions]), np.arange(3))
    assert reply.status.tolist() == [Status.COMPUTED, Status.UNDEFINED, Status.COMPUTED]
    assert "is negative" in reply.reason[1]
    assert np.isnan(reply.by_series[:, 0]).tolist() == [False, True, False]
    again = Likelihoods.from_arrays(reply.to_arrays())
    np.testing.assert_equal(again.to_arrays(), reply.to_arrays())


@pytest.fixture
def third_engine(monkeypatch):
    """List it beside the others, and record the questions that it gets."""
    asked = set()

    class Recording(PoissonEngine):
        def _log_likelihoods(self, *arguments):
            asked.add("likelihoods")
            return super()._log_likelihoods(*arguments)

        def _hidden_states(self, *arguments):
            asked.add("states")
            return super()._hidden_states(*arguments)

    monkeypatch.setattr(choose, "EXACT_ENGINES", [*choose.EXACT_ENGINES, Recording])
    monkeypatch.setattr(FspEngine, "_hidden_states", None)
    return asked


def test_a_third_engine_serves_every_public_function(third_engine):
    data, posterior = DESIGNS["followed"], stats.gamma(4 + COUNTS.sum(), scale=1 / (1 + SEEN * TIMES.sum()))
    terms = stats.poisson.logpmf(COUNTS, SEEN * 3 * TIMES)
    assert crnpf.likelihood(MODEL, data)([3.0]) == pytest.approx(terms.sum(), abs=1e-12)

    with no_warning():
        tree = crnpf.infer(MODEL, data, t_end=5, every=1, seed=1)
    reach = Z / np.sqrt(1000)
    assert tree.attrs["method"] == "exact"
    assert abs(tree["summary"]["mean"].item() - posterior.mean()) < reach * posterior.std()
    forecast = tree["predictions"]["y"].isel(row=-1)  # of the last series, at time 5
    mean_at_5 = COUNTS[-1] + (5 - SEEN * TIMES[-1]) * posterior.mean()
    assert abs(forecast.mean() - SEEN * mean_at_5) < reach * forecast.std()
    assert third_engine == {"likelihoods", "states"}

    on_grid = crnpf.exact_filter(MODEL, data, t_end=5, times=()).isel(series=-1, time=-1)
    assert on_grid["parameter_mean"].item() == pytest.approx(posterior.mean(), rel=1e-6)
    assert on_grid["mean"].item() == pytest.approx(mean_at_5, rel=1e-6)
    averaged = crnpf.exact_filter(MODEL, data, t_end=5, times=(), posterior=tree).isel(series=-1, time=-1)
    assert abs(averaged["mean"].item() - mean_at_5) < np.sqrt(2) * reach * on_grid["sd"].item()

    slip = with_start_rows(pd.concat([CELLS, pd.DataFrame({"series": ["e"], "time": [1.0], "y": [60]})]))
    with pytest.warns(crnpf.CrnpfWarning, match="series 'e'.* is wildly improbable"):
        crnpf.exact_filter(MODEL.replace(priors={"k": "uniform(2.9, 3.1)"}), slip)


def test_an_engine_is_passed_over_where_the_table_rules_it_out(third_engine, monkeypatch):
    never = support.Unsupported("poisson", "anything", lambda problem: crnpf.InputError("no"))
    monkeypatch.setattr(support, "UNSUPPORTED", [*support.UNSUPPORTED, never])
    assert crnpf.likelihood(MODEL, DESIGNS["followed"]).method == "exact"
    assert not third_engine
