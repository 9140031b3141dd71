"""Readings, resets, series and smoothing, against a dense solver that shares no code with the filters."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import crnpf
from crnpf.model.expression import evaluate
from support import (
    ROOT,
    SHARED,
    Z,
    assert_mean,
    assert_unbiased,
    needs_shared,
    network,
    no_warning,
    shared_case,
    table,
)

LAWS = {
    "normal(2 * X + 1, 0.5 + Z / 4)": lambda y, x: stats.norm.pdf(y, 2 * x["X"] + 1, 0.5 + x["Z"] / 4),
    "lognormal(log(1 + Z), 0.4)": lambda y, x: stats.lognorm.pdf(y, 0.4, scale=1 + x["Z"]),
    "poisson(C + X / 2)": lambda y, x: stats.poisson.pmf(y, x["C"] + x["X"] / 2),
    "binomial(C, 0.6)": lambda y, x: stats.binom.pmf(y, x["C"], 0.6),
    "negbinomial(X + 0.5, 2.5)": lambda y, x: stats.nbinom.pmf(y, 2.5, 2.5 / (3 + x["X"])),
    "X - Z": lambda y, x: 1.0 * (x["X"] - x["Z"] == y),
}
BOTH = pytest.mark.parametrize(
    "run",
    [crnpf.exact_filter, lambda *a, **k: crnpf.particle_filter(*a, seed=1, **k)],
    ids=["exact", "particle"],
)


def random_problem(seed):
    """X + Z is 3, and C counts up to 6 between resets. With an odd seed, Y is observed as well."""
    rng = np.random.default_rng(seed)
    rates = {
        equation: rng.uniform(0.3, 1.2)
        for equation in ("X -> Z", "Z -> X", "X -> X + Y", "Z + Y -> X")[: 2 + 2 * (seed % 2)]
    }
    rates["X -> Z + C"] = f"{rng.uniform(0.3, 1)} * X * (C < 6)"
    laws = [list(LAWS)[(seed + k) % len(LAWS)] for k in (0, 2)]
    model = network(
        {"X": 2, "Z": 1, "C": 0, "Y": 1},
        rates,
        ["Y"] * (seed % 2),
        readings=dict(zip("ab", laws, strict=True)),
        resets=["C"],
    )
    path = crnpf.simulate(model, t_end=3, every=0.75, seed=seed)
    path["reading"][np.flatnonzero(path["reaction"] == -1)[2], 0] = np.nan
    return model, crnpf.read_observations(path, model)


def dense(model, data, end, past):
    """The log-likelihood, and the means of X, Z and C at `end` and at `past`."""
    states = np.array([(x, 3 - x, c) for x in range(4) for c in range(7)])
    named, position = (
        dict(zip("XZC", states.T, strict=True)),
        {tuple(state): row for row, state in enumerate(states)},
    )

    def moves(y, dy):
        matrix, leaving = np.zeros((len(states),) * 2), 0
        for reaction, change in zip(model.reactions, model.stoichiometry(), strict=True):
            rates = evaluate(reaction.propensity, {**named, "Y": y})
            leaving = leaving + rates
            for row in np.flatnonzero(rates * (change[3] == dy)):
                matrix[row, position[tuple(states[row] + change[:3])]] += rates[row]
        return matrix - np.diag(leaving) * (dy == 0)

    counts = data.counts[:, 0] if data.species else [1]
    stops = [(time, 0, change) for time, change in zip(data.times[1:], np.diff(counts), strict=True)]
    for time, values in zip(data.readings.times, data.readings.values, strict=True):
        stops += [(time, 1, values), (time, 3, None)]
    mass, now, y = np.tile((states == (2, 1, 0)).all(axis=1) * 1.0, (4, 1)), 0, 1
    for time, kind, what in sorted([*stops, (past, 2, None), (end, 2.5, None)], key=lambda stop: stop[:2]):
        mass, now = mass @ linalg.expm(moves(y, 0) * (time - now)), time
        if kind == 0:
            mass, y = mass @ moves(y, what), y + what
        elif kind == 1:
            for law, value in zip(model.to_dict()["readings"].values(), what, strict=True):
                mass = mass * (1 if np.isnan(value) else LAWS[law](value, named))
        elif kind == 2:
            mass[1:] *= states.T
        elif kind == 3:
            mass = mass @ np.eye(len(states))[[position[x, z, 0] for x, z, _ in states]]
        else:
            return (
                np.log(mass[0].sum()),
                mass[0] @ states / mass[0].sum(),
                mass[1:].sum(axis=1) / mass[0].sum(),
            )


@pytest.mark.parametrize("seed", range(6))
def test_both_filters_on_random_networks(seed, few_particles):
    model, data = random_problem(seed)
    end, past = (3, 3.4)[seed % 3 == 0], (1.1, 1.5)[seed // 3]
    log_likelihood, mean, past_mean = dense(model, data, end, past)
    exact = crnpf.exact_filter(model, data, t_end=end, past=[past], times=[past], smooth=True).sel(
        species=list("XZC")
    )
    np.testing.assert_allclose(exact["log_likelihood"], log_likelihood, atol=1e-9)
    np.testing.assert_allclose(exact["mean"], [past_mean, mean], atol=1e-9)
    np.testing.assert_allclose(exact["past_mean"][-1, 0], past_mean, atol=1e-9)
    assert crnpf.likelihood(model, data, t_end=end)() == pytest.approx(log_likelihood, abs=1e-8)
    for options in ({}, {"resample": "always", "resampler": "offspring", "proposal": "uniform"}):
        assert_unbiased(model, data, ["mean", "past_mean"], options, t_end=end, past=[past])


@pytest.mark.parametrize("law", LAWS)
def test_simulated_readings_follow_their_law(law):
    model = network({"X": 2, "Z": 1, "C": 4}, {"X -> Z": 0}, readings={"y": law})
    drawn = crnpf.simulate(model, times=[1], paths=20_000, seed=1)["reading"].values.ravel()
    values = np.arange(-5, 100.0) if (drawn % 1 == 0).all() else np.linspace(-5, 40, 200_001)
    chances = LAWS[law](values, {"X": 2, "Z": 1, "C": 4})
    for power in (1, 2):
        assert_mean(drawn**power, chances @ values**power / chances.sum())


RARE = network({"X": 40, "Y": 0}, {"X -> 0": 0.5, "X -> X + Y": 0.02}, ["Y"], readings={"X": "X"})
RARE_DATA = table([0, 0.4, 1, 1.5, 2], Y=[0, 1, 1, 2, 2], X=[None, None, 29, None, 12])


def test_retries_keep_a_starved_filter_unbiased(few_particles):
    """About one particle in 30 meets each snapshot, so most runs of 30 would otherwise die."""
    assert_unbiased(RARE, RARE_DATA, ["past_mean"], {}, particles=30, runs=300, past=[0.5, 1.7])
    logs = crnpf.likelihood(RARE, RARE_DATA, method="particle", particles=4)(np.zeros((4000, 0)), seed=1)
    assert_mean(np.exp(logs - float(crnpf.exact_filter(RARE, RARE_DATA)["log_likelihood"])), 1)


def test_retries_and_smoothing_do_not_depend_on_threads():
    model = network({"X": 400}, {"X -> 0": 0.5}, readings={"X": "X"})
    data = table([1, 2], X=[262, 140])
    one, three = (
        crnpf.particle_filter(model, data, t_start=0, particles=40_000, seed=1, threads=n, past=[0.5])
        for n in (1, 3)
    )
    assert one.identical(three)
    one, two = (
        crnpf.particle_filter(RARE, RARE_DATA, particles=2000, seed=1, threads=n, smooth=True) for n in (1, 2)
    )
    assert one.identical(two)


def test_eyam():
    model = crnpf.load_model(ROOT / "examples/eyam.yaml")
    exact = crnpf.likelihood(model, ROOT / "examples/eyam.csv")(model.parameters)
    assert exact == pytest.approx(-40.51799, abs=1e-5)
    logs = crnpf.likelihood(model, ROOT / "examples/eyam.csv", method="particle")(
        np.tile([0.0196, 3.204], (40, 1)), seed=1
    )
    assert_mean(np.exp(logs - exact), 1)
    assert logs.var() < 0.5


def test_a_collapse_names_the_reading_and_the_distance():
    model = network({"X": 5}, {"X -> 0": 1e-9}, readings={"seen": "X"})
    with pytest.raises(
        crnpf.FilterCollapse, match=r"time 2 \(row 2\); 'seen' is 9, .* the nearest was 4 away"
    ):
        crnpf.particle_filter(model, table([0, 2], seen=[5, 9]), particles=50, seed=1)


@BOTH
def test_impossible_arguments_of_a_law_are_named(run):
    model = network({"X": 3}, {"X -> 0": 1}, readings={"y": "poisson(X - 2)"})
    with pytest.raises(crnpf.RunError, match="the reading 'y' needs a finite mean that is not negative"):
        run(model, table([0, 2], y=[1, 1]))


def test_a_snapshot_at_the_start_costs_no_particles():
    model = network(
        {"X": "poisson(5000)", "Z": "poisson(7000)"}, {"X -> Z": 0}, readings={"X": "X", "Z": "Z"}
    )
    with no_warning():
        fit = crnpf.particle_filter(model, table([0], X=[4900], Z=[7100]), particles=100, seed=1)
    assert float(fit["log_likelihood"]) == pytest.approx(
        stats.poisson.logpmf([4900, 7100], [5000, 7000]).sum()
    )


def assert_smoothers_agree(model, data, **wanted):
    exact = crnpf.exact_filter(model, data, smooth=True, **wanted)
    fit = crnpf.particle_filter(model, data, smooth=True, particles=8000, seed=1, **wanted)
    # One bound for all the times together; the last is the filter's own.
    reach = (
        stats.norm.isf(stats.norm.sf(Z) / fit["mean"].size) * exact["sd"] / np.sqrt(fit["smoothing_ess"])
        + 1e-9
    )
    assert (abs(fit["mean"] - exact["mean"]) <= reach)[:-1].all()
    assert fit["smoothing_ess"] > 500


def test_the_smoother_holds_along_all_of_abakaliki():
    model = crnpf.load_model(ROOT / "examples/abakaliki_published.yaml")
    assert_smoothers_agree(model, ROOT / "examples/abakaliki.csv", t_end=90, times=np.arange(0, 90, 3))


def test_the_smoother_holds_through_retries():
    assert_smoothers_agree(RARE, RARE_DATA, times=np.arange(0, 2, 0.2))


GENE = network(
    {"G": {0: 0.5, 1: 0.5}, "M": 0},
    {"G -> G + M": "k * G", "M -> 0": 1},
    readings={"glow": "normal(M, 1)"},
    parameters={"k": 3},
    derived={"twice": "2 * M + time"},
)
CELLS = pd.DataFrame(
    {"series": ["b", "=a", "b", "=a", "b"], "time": [1, 0.5, 2, 1.5, 3], "glow": [2.2, 0.1, 3.1, -0.4, None]}
)


def test_each_series_is_filtered_from_its_own_start():
    fit = crnpf.exact_filter(GENE, CELLS, t_start=0)
    assert fit["series"].values.tolist() == ["b", "=a"]
    for label, rows in CELLS.groupby("series"):
        alone = crnpf.exact_filter(GENE, rows, t_start=0)
        together = fit.sel(series=label, time=alone["time"], law_time=alone["law_time"], count=alone["count"])
        for name in ("mean", "pmf", "derived_sd"):
            np.testing.assert_allclose(together[name], alone[name])
        assert together["series_log_likelihood"] == pytest.approx(float(alone["log_likelihood"]))
    assert fit["log_likelihood"] == pytest.approx(float(fit["series_log_likelihood"].sum()))


def test_series_share_their_unknown_parameters():
    model, (nodes, weights) = GENE.replace(priors={"k": "uniform(1, 6)"}), np.polynomial.legendre.leggauss(40)
    evidence = np.exp(crnpf.likelihood(model, CELLS, t_start=0)({"k": 3.5 + 2.5 * nodes})) @ weights / 2
    assert np.exp(float(crnpf.exact_filter(model, CELLS, t_start=0)["log_likelihood"])) == pytest.approx(
        evidence
    )
    fits = [crnpf.particle_filter(model, CELLS, t_start=0, particles=1000, seed=seed) for seed in range(30)]
    assert_mean(np.exp([fit["log_likelihood"] for fit in fits]), evidence)


@BOTH
def test_derived_quantities_are_reported(run):
    fit = run(GENE, CELLS[CELLS["series"] == "b"], t_start=0)
    np.testing.assert_allclose(fit["derived_mean"][:, 0], 2 * fit["mean"].sel(species="M") + fit["time"])


@pytest.mark.parametrize(
    ("law", "value", "cause"),
    [
        ("poisson(M)", 1.5, "a whole number"),
        ("negbinomial(M, 2)", -1, "never negative"),
        ("M", 0.5, "a whole number"),
        ("lognormal(M, 1)", 0, "positive"),
        ("binomial(4, 0.5)", 5, "at most 4"),
    ],
)
def test_a_value_that_its_law_rules_out(law, value, cause):
    with pytest.raises(
        crnpf.InputError, match=f"row 2, column 'glow': the value is {value}, but .* is {cause}"
    ):
        crnpf.read_observations(table([0, 1], glow=[1, value]), GENE.replace(readings={"glow": law}))


def test_the_start_must_be_known():
    with pytest.raises(crnpf.InputError, match=r"first row is at time 1, not 0.*--t-start"):
        crnpf.exact_filter(GENE, table([1], glow=[2]))
    with pytest.raises(crnpf.InputError, match="before t_start"):
        crnpf.exact_filter(GENE, table([1], glow=[2]), t_start=2)


@pytest.mark.parametrize("observed", [[], ["X"]])
def test_snapshots_without_readings_show_the_line_to_add(observed):
    model = network({"W": 1, "X": 9}, {"X -> 0": 1}, observed)
    with pytest.raises(crnpf.InputError, match=r"readings: \{X: X\}"):
        crnpf.read_observations(table([0, 1, 2.5], X=[9, 5, 2]), model)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("series,time,glow\n#1,1,2.5\n#2,1,NA\n#1,2,\n", {"t_start": 0}),
        ("Cell;Time (h);Glow\n#1;1;2,5\n#2;1;\n#1;2;#N/A\n", {"t_start": 0, "series": "cell"}),
        (
            "date,glow,series\n2020-01-02,2.5,#1\n# a note\n2020-01-02,,#2\n2020-01-03,,#1\n",
            {"t_start": "2020-01-01", "time_unit": "day"},
        ),
    ],
)
def test_files_of_many_series(tmp_path, text, options):
    (tmp_path / "cells.csv").write_text(text)
    first, second = crnpf.read_observations(tmp_path / "cells.csv", GENE, **options)
    assert (first.label, first.start, first.readings.times.tolist(), second.label) == ("#1", 0, [1, 2], "#2")
    np.testing.assert_equal([*first.readings.values, *second.readings.values], [[2.5], [np.nan], [np.nan]])


def test_a_label_in_a_code_page_is_not_guessed_in_silence(tmp_path):
    file = tmp_path / "cells.csv"
    file.write_bytes("series,time,glow\nклетка,0,1\nb,0,2\n".encode("cp1251"))
    with pytest.warns(crnpf.CrnpfWarning, match="read as Windows-1252"):
        crnpf.read_observations(file, GENE)
    assert crnpf.read_observations(file, GENE, encoding="cp1251")[0].label == "клетка"
    file.write_bytes(b"series,time,glow\na\x81,0,1\na\x8d,1,2\n")
    with pytest.raises(crnpf.InputError, match="row 2: the label of its series cannot be read"):
        crnpf.read_observations(file, GENE)


def test_a_row_of_totals_is_not_a_series(tmp_path):
    (tmp_path / "cells.csv").write_text("series,time,glow\na,1,1\nb,1,2\nTotal,2,3\n")
    with pytest.raises(crnpf.InputError, match="row 4: 'Total' looks like a summary"):
        crnpf.read_observations(tmp_path / "cells.csv", GENE)


def test_a_label_is_never_taken_for_a_comment(tmp_path):
    (tmp_path / "cells.csv").write_text("series,time,glow\na,0,1\n#b,0,2\n")
    with pytest.raises(crnpf.InputError, match="row 3: '#b' could be a label or a comment"):
        crnpf.read_observations(tmp_path / "cells.csv", GENE)


@needs_shared
@pytest.mark.parametrize(
    "name",
    [
        "readings/eyam",
        "readings/jumps_and_surveys",
        "readings/noisy_gene",
        "readings/weekly_cases",
        "clocks/daily_rhythm",
        "clocks/doses",
    ],
)
def test_reference_cases(name, few_particles):
    model, data, expected = shared_case(SHARED / name)
    wanted = {
        "t_start": expected["t_start"],
        "t_end": expected["time"],
        "past": list(map(float, expected["past"])),
    }
    exact = crnpf.exact_filter(model, data, **wanted).isel(time=-1, law_time=-1)
    assert float(exact["log_likelihood"]) == pytest.approx(expected["log_likelihood"], abs=1e-5)
    for time, laws in expected["past"].items():
        means = exact["past_mean"].sel(past_time=float(time), species=list(laws))
        np.testing.assert_allclose(means, [law["mean"] for law in laws.values()], atol=1e-5)
    assert_unbiased(model, data, ["mean", "past_mean"], {}, particles=4000, runs=12, **wanted)
