"""The vector functions against NumPy, the compiled propensities, resampling, and the compile cache."""

import functools
import os
import platform
import re
import subprocess
import sys
import uuid

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from llvmlite import ir
from scipy import special, stats

import crnpf
from crnpf.kernels import calls
from crnpf.kernels.network import compile_network, emit_network
from crnpf.kernels.structure import structure_of
from crnpf.kernels.weights import FRACTION_BITS, resample, weight_kernels
from crnpf.model.expression import evaluate
from crnpf.vector import cache, elementary, outline
from crnpf.vector.arrays import Integers, Reals
from crnpf.vector.declaration import call_from_python, declare
from crnpf.vector.lanes import Kernel, padded
from crnpf.vector.machine import Library, assembly
from support import EDGES, FALSE_ALARM, assert_mean, network


@declare
def apply(first: Reals, second: Reals, size: int, seed: Integers):
    """first = function(stream, first, second)"""


def compiled_for(model):
    return compile_network(structure_of(model, model.observed))


@pytest.fixture
def applied(monkeypatch):
    """Compile `function(stream, x, y)` into a loop, and run it."""
    monkeypatch.setattr(cache, "cache_folder", lambda: None)

    def run(function, x, y=0.0):
        def emit(module):
            kernel = Kernel(module, apply)
            first, second, size, seed = vars(kernel.given).values()
            stream = elementary.Stream(kernel, seed)
            with kernel.loop(0, size) as i:
                first[i] = function(stream, first[i], second[i])
            kernel.finish()

        library, (x, y) = Library(f"test {uuid.uuid4()}", emit), np.broadcast_arrays(x, y)
        first, second = (np.resize(each.astype(float), padded(x.size)) for each in (x, y))
        call_from_python(apply, library.address("apply"), first, second, first.size, np.array([1234567]))
        return first[: x.size].reshape(x.shape)

    return run


SPECIAL = [0, 1, -1, np.inf, -np.inf, np.nan]


@np.errstate(all="ignore")
def test_log_and_exp_match_numpy(applied):
    x = np.concatenate(
        [
            np.geomspace(5e-324, 1e308, 5000),
            np.linspace(0.5, 2, 5000),
            1 - np.geomspace(1e-16, 1e-3, 50),
            SPECIAL,
        ]
    )
    np.testing.assert_allclose(applied(lambda _, x, y: elementary.log(x), x), np.log(x), rtol=1e-15)
    x = np.concatenate([np.linspace(-707, 709, 10_000), SPECIAL, [-800, 800]])
    np.testing.assert_allclose(applied(lambda _, x, y: elementary.exp(x), x), np.exp(x), rtol=1e-15)


@np.errstate(all="ignore")
def test_powers_match_numpy_and_are_exact_for_counts(applied):
    base, exponent = np.meshgrid([-3, -0.5, 0, 0.1, 1, 2, 7, 50], [-2, -0.5, 0, 1, 2.5, 3, 6])
    found = applied(lambda _, x, y: elementary.power(x, y), base, exponent)
    np.testing.assert_allclose(found, base**exponent, rtol=1e-14)
    assert found[-1, -2:].tolist() == [7**6, 50**6]


def test_the_log_of_a_factorial_matches_scipy(applied):
    x = np.concatenate([np.arange(200.0), np.geomspace(1e-6, 1e12, 500), [-0.999, -0.5]])
    found = applied(lambda _, x, y: elementary.log_factorial(x), x)
    np.testing.assert_allclose(found, special.gammaln(x + 1), rtol=1e-14, atol=1e-13)


def test_the_probability_of_a_normal_range_matches_quadrature(applied):
    """On both sides of the limits of the series, and with the lanes of one vector on different sides."""
    middle, width = np.meshgrid(np.linspace(-12, 12, 481), [1e-9, 1e-3, 0.1, 0.5, 1, 1.249, 1.251, 3])
    found = applied(lambda _, m, w: elementary.normal_between(m - w * 0.5, m + w * 0.5, w), middle, width)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    logs = stats.norm.logpdf(middle[..., None] + width[..., None] / 2 * nodes)
    np.testing.assert_allclose(found, special.logsumexp(logs, -1, weights) + np.log(width / 2), 0, 2e-13)
    tails = applied(lambda _, low, inf: elementary.normal_between(low, inf, inf), middle[0], np.inf)
    np.testing.assert_allclose(tails, stats.norm.logsf(middle[0]), 0, 2e-13)


def test_the_fast_stream_is_numpys_sfc64(monkeypatch):
    def emit(module):
        kernel = Kernel(module, apply, width=4)
        for i, word in elementary.FastStream(kernel, kernel.given.seed).words(kernel.given.size):
            kernel.given.first[i], kernel.given.second[i] = elementary.wait_and_choice(word)
        kernel.finish()

    monkeypatch.setattr(cache, "cache_folder", lambda: None)
    theirs, (waits, choices) = [np.random.SFC64(lane) for lane in range(8)], np.empty((2, 200_000))
    state = np.array([each.state["state"]["state"] for each in theirs]).T.ravel().view(np.int64)
    call_from_python(apply, Library("sfc64", emit).address("apply"), waits, choices, waits.size, state)
    words = np.array([each.random_raw(waits.size // 8) for each in theirs]).T.ravel()
    assert (waits == 1 - (words >> np.uint64(12)) / 2**52).all()
    assert (
        stats.chisquare(np.histogram2d(waits, choices, 30, [(0, 1), (0, 1)])[0].ravel()).pvalue > FALSE_ALARM
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda reals, integers: apply(0, reals, reals, 1), "missing a required argument: 'seed'"),
        (lambda reals, integers: apply(0, reals, integers, 1, integers), "second of the kernel apply"),
        (lambda reals, integers: apply(0, reals, reals, size=1.5, seed=integers), "size of the kernel apply"),
        (lambda reals, integers: apply(0, reals[::2], reals, 1, integers), "first of the kernel apply"),
    ],
)
def test_a_call_that_does_not_fit_does_not_compile(call, cause):
    with pytest.raises(numba.TypingError, match=cause):
        numba.njit(call).compile((numba.float64[::1], numba.int64[::1]))


def test_the_random_stream_is_splitmix64(applied):
    found = applied(lambda stream, x, y: stream.uniform(), np.zeros(200_000))
    # The first outputs of the reference implementation for the seed 1234567.
    assert found[1:3].tolist() == [
        (bits >> 12) / 2**52 for bits in (6457827717110365317, 3203168211198807973)
    ]
    assert stats.kstest(found, "uniform").pvalue > FALSE_ALARM
    assert stats.pearsonr(found[:-16], found[16:]).pvalue > FALSE_ALARM


PROPENSITIES = [
    "k * X * Y / (1 + X^n + Y^2.5)",
    "exp(-X / 3) + log(1 + X) + sqrt(Y) + X^0.5 + X^3 + k^X",
    "if(X > Y, min(X, k), max(X, Y, 2)) + (X == 2) + (X != 3) + abs(1 - X)",
    "floor(X / 2) + ceil(k * X) + factorial(X) + log10(1 + X) + log2(2 + Y) + tanh(X) + 2 + sin(X) * cos(k)",
]


@pytest.mark.parametrize("n", [0, 1, 2, 3, 4, 2.5])
def test_compiled_propensities_match_numpy(n):
    reactions = {f"0 -> {index + 1} X": propensity for index, propensity in enumerate(PROPENSITIES)}
    model = network({"X": 0, "Y": 3}, reactions, ["Y"], parameters={"k": 0.7, "n": n})
    compiled, state, rates = compiled_for(model), np.arange(16.0)[None], np.zeros((len(PROPENSITIES), 16))
    constants = compiled.constants({**model.parameters, "Y": 3})
    call_from_python(calls.prepare, compiled.kernels.prepare, constants, 1)
    call_from_python(calls.rates, compiled.kernels.rates, state, 16, constants, rates)
    expected = [
        evaluate(each.propensity, {**model.parameters, "X": state[0], "Y": 3}) for each in model.reactions
    ]
    np.testing.assert_allclose(rates, expected, rtol=1e-13)


def offspring(scheme, weights, seed):
    size, rng = len(weights), np.random.default_rng(seed)
    filled, edges = np.pad(weights, (0, padded(size) - size)), np.zeros(padded(size), np.int32)
    end = size << FRACTION_BITS
    carry = int(rng.integers(2**FRACTION_BITS)) if scheme == "systematic" else 0
    scale = float(end / filled.sum() * (1 + 2**-44))
    call_from_python(
        resample,
        weight_kernels(scheme).resample,
        filled,
        filled.size,
        scale,
        0,
        end,
        carry,
        rng.integers(2**63, size=1),
        edges,
    )
    return np.diff(edges[:size], prepend=0)


@pytest.mark.parametrize("scheme", ["systematic", "offspring"])
@given(
    st.lists(st.sampled_from([0.0, 1.0, 0.5]) | st.floats(1e-30, 1), min_size=1, max_size=70).filter(any),
    st.integers(0, 99),
)
def test_each_particle_gets_the_floor_or_ceiling_of_its_share(scheme, weights, seed):
    counts, share = (
        offspring(scheme, np.array(weights), seed),
        len(weights) * np.array(weights) / sum(weights),
    )
    assert counts.sum() == len(weights)
    assert ((np.floor(share - 1e-9) <= counts) & (counts <= np.ceil(share + 1e-9))).all()
    assert not counts[share == 0].any()


def papers_offspring(expected, rng):
    """Algorithm 4 of the paper, step by step, with its misprints corrected."""
    g, h, counts = expected.sum(), len(expected), []
    for share in expected[:-1]:
        whole, part, spare = np.floor(share), share % 1, h - np.floor(g)
        if part + (g - share) % 1 < 1:
            counts.append(whole if rng.random() * (g % 1) >= part else whole + spare)
        else:
            counts.append(whole + 1 if rng.random() < 1 - (1 - part) / (1 - g % 1) else whole + spare)
        g, h = g - share, h - counts[-1]
    return np.array([*counts, h])


def test_offspring_have_the_mean_and_the_covariance_of_the_papers_algorithm():
    rng = np.random.default_rng(1)
    expected = (1 + rng.multinomial(20 * 63, rng.dirichlet(np.ones(20)))) / 64  # exact in binary
    ours = np.array([offspring("offspring", expected, seed) for seed in range(3000)])
    theirs = np.array([papers_offspring(expected, rng) for _ in range(3000)])
    assert_mean(ours, expected)
    assert_mean([offspring("systematic", expected, seed) for seed in range(3000)], expected)
    assert_mean(ours[:, 1:] * ours[:, :-1] - theirs[:, 1:] * theirs[:, :-1], 0)


def test_other_parameter_values_share_the_kernels():
    model = crnpf.load_model("toggle")
    other = model.replace(values={"beta": 3, "S2": 7})
    assert compiled_for(model) is compiled_for(other)


def test_a_damaged_cache_entry_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    assert cache.cached("key", lambda: b"first") == cache.cached("key", lambda: b"second") == b"first"
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert cache.cached("key", lambda: b"third") == b"third"


ENTRY = """
import numpy as np
from crnpf.results import summary
mean = summary.summarize(np.array([[1.0, 3.0]]), np.ones(2))[0, 0]
print(mean, len(summary._describe_rows.stats.cache_hits))
"""


@pytest.mark.long
def test_numbas_cache_survives_damage_and_two_processors_at_once(tmp_path):
    def start(**more):
        environment = os.environ | {"CRNPF_CACHE_DIR": str(tmp_path)} | more
        return subprocess.Popen(
            [sys.executable, "-c", ENTRY], env=environment, stdout=subprocess.PIPE, text=True
        )

    def both():
        return [each.communicate()[0] for each in (start(), start(NUMBA_CPU_NAME="generic"))]

    assert both() == ["2.0 0\n"] * 2
    entries = sorted(tmp_path.rglob("*.code"))
    assert len(entries) == 2
    entries[0].write_bytes(entries[0].read_bytes()[:500])
    assert sorted(both()) == ["2.0 0\n", "2.0 1\n"]


LATER_NUMBA = """
import numba
numba.version_info = numba.version_info._replace(short=(0, 999))
from crnpf.vector import patches
assert not patches.APPLY
"""
BOTH_FILTERS = """
import crnpf
model = crnpf.load_model("seir")
path = crnpf.simulate(model, t_end=5, seed=1)
for fit in crnpf.particle_filter(model, path, seed=1), crnpf.exact_filter(model, path):
    print(fit["mean"].values.tolist())
"""


def output_of(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    ).stdout


@pytest.mark.long
def test_a_later_numba_is_not_patched_and_has_its_own_cache(tmp_path):
    outputs = [output_of(LATER_NUMBA + ENTRY, CRNPF_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    assert outputs == ["2.0 0\n", "2.0 1\n"]
    assert not list(tmp_path.rglob("*.code"))


@pytest.mark.long
def test_a_later_numba_gives_the_same_results(tmp_path):
    assert output_of(LATER_NUMBA + BOTH_FILTERS, CRNPF_CACHE_DIR=str(tmp_path)) == output_of(BOTH_FILTERS)


def test_a_failed_cache_write_costs_nothing_but_time(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path / "gone")
    assert cache.cached("key", lambda: b"made") == b"made"


on_x86 = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 instructions")


@on_x86
def test_the_hot_loop_uses_vector_instructions():
    model = crnpf.load_model("toggle")
    code = assembly(functools.partial(emit_network, compiled_for(model).structure))
    step = re.split(r"\n_?pack:", re.split(r"\n_?step:", code)[1])[0]
    assert "divpd" in step
    assert "divsd" not in step


SEEDED_RUNS = """
from crnpf.vector import machine, outline
import crnpf
{change}
model = crnpf.load_model("toggle")
path = crnpf.simulate(model, t_end=3, seed=1)
for each in (model, model.replace(step=0.1)):
    fit = crnpf.particle_filter(each, path, particles=3000, seed=1, resampler="offspring")
    print(fit["mean"].values.tobytes().hex(), float(fit["log_likelihood"]).hex())
draws = dict(x="x + normal(0, 1) * gamma(0.7, 1)", y="negbinomial(40, 2)")
for trigger in dict(every=1), dict(when="time > 1"):
    model = crnpf.load_model(dict(parameters=dict(x=0, y=0), events=[dict(trigger, set=draws)]))
    print(crnpf.simulate(model, times=[3], paths=50, seed=1)["derived"].values.tobytes().hex())
"""


@functools.cache
def bits_after(change):
    return subprocess.check_output([sys.executable, "-c", SEEDED_RUNS.format(change=change)], text=True)


@on_x86
def test_kernels_give_the_same_bits_on_a_plainer_processor():
    assert bits_after("machine._processor = lambda: ('x86-64-v3', '')") == bits_after("")


@pytest.mark.long
def test_kernels_give_the_same_bits_when_cut_into_pieces():
    in_pieces = "outline.LONGEST_BLOCK, outline.PIECE, machine.cached = 10, 7, lambda key, make: make()"
    assert bits_after(in_pieces) == bits_after("")


def test_no_function_grows_much_with_the_reactions_on_one_species():
    """LLVM's time grows as the square of a function's length."""
    module = ir.Module()
    emit_network(structure_of(crnpf.load_model(EDGES / "hub.yaml"), ()), module)

    def longest_block():
        return max(len(block.instructions) for each in module.functions for block in each.blocks)

    assert longest_block() > 3 * outline.LONGEST_BLOCK
    outline.outline_long_blocks(module)
    assert longest_block() <= outline.LONGEST_BLOCK
    assert max(len(each.blocks) for each in module.functions) < 100
