"""Small inputs of the kinds that simulators misread or refuse, each with its right value."""

from pathlib import Path

import numpy as np
import pytest

import crnpf
from support import assert_mean, network, no_warning

FAULTS = Path(__file__).with_name("faults")
E = np.e


def at_time(model, species, time=1.0, paths=4000):
    return (
        crnpf.simulate(model, times=[time], paths=paths, seed=1)["count"].sel(species=species).values.ravel()
    )


@pytest.mark.parametrize(
    ("file", "options", "species", "mean"),
    [
        ("pair_law.xml", {}, "X", 2 / E),
        ("pair_law_dimer.xml", {}, "X", 2 / E),
        ("capacity_law.xml", {"one_way": ["on"]}, "G", 1 - 1 / E),
        ("assigned_parameter.xml", {"values": {"S": 1000}}, "Y", 1000),
        ("molar.xml", {"system_size": 6.02214076e23}, "A", 602 / E**2),
        ("omitted_flags.xml", {}, "X", 5 / E),
        ("diagram.xml", {}, "X", 5 / E),
        ("unused_infinity.xml", {}, "A", 10 / E**2),
        ("large_boundary.xml", {}, "X", 100 / E),
        ("fraction.xml", {"values": {"X": 3}}, "X", 3 / E),
    ],
)
def test_means(file, options, species, mean):
    with no_warning():
        model = crnpf.load_model(FAULTS / file, **options)
    assert_mean(at_time(model, species), mean)
    assert crnpf.load_model(model.to_dict()) == model


def test_what_is_defined_from_a_count_follows_a_later_change():
    assert (
        crnpf.load_model(FAULTS / "assigned_parameter.xml").replace(values={"S": 1000}).parameters["N"]
        == 1000
    )


@pytest.mark.parametrize(
    ("file", "species", "mean"), [("capacity_law.xml", "G", 1), ("relaxation.xml", "A", 5)]
)
def test_an_ambiguous_net_rate_is_split_with_a_warning(file, species, mean):
    with pytest.warns(crnpf.CrnpfWarning, match="was split.*--one-way"):
        counts = at_time(crnpf.load_model(FAULTS / file), species, 20)
    assert_mean(np.column_stack([counts, (counts - mean) ** 2]), mean)


@pytest.mark.parametrize("file", ["molar.xml", "fraction.xml"])
def test_an_amount_is_not_taken_for_a_count(file):
    with pytest.raises(crnpf.InputError, match=r"fractional count.*--system-size"):
        crnpf.load_model(FAULTS / file)


def test_an_amount_that_rounds_to_nothing_is_named():
    with pytest.warns(crnpf.CrnpfWarning, match="amount of A rounds to no molecules"):
        crnpf.load_model(FAULTS / "molar.xml", system_size=1e6)


def test_the_system_size_scales_every_order():
    document = {
        "species": {"A": 0.5, "B": "2 * A"},
        "reactions": [
            {"equation": "A + B <-> 0", "rate": [3, 7]},
            {"equation": "B -> A", "propensity": "B / (1 + A)"},
        ],
        "events": [{"when": "A > 0.6", "set": {"B": 0.25}}],
    }
    model = crnpf.load_model(document, system_size=100)
    start = crnpf.simulate(model, t_end=0)["count"][0].to_series().to_dict()
    assert start == {"A": 50, "B": 100}
    rates = [float(crnpf.model.expression.evaluate(each.propensity, start)) for each in model.reactions]
    assert rates == pytest.approx([100 * 3 * 0.5, 100 * 7, 100 / 1.5])
    assert crnpf.model.expression.evaluate(model.events[0].assignments[0][1], {}) == 25


def test_too_few_reactants_do_not_react():
    assert crnpf.simulate(crnpf.load_model(FAULTS / "squared_law.xml"), t_end=100, seed=1)["count"][
        -1
    ].values.tolist() == [1, 1]
    for rate in (1, "X * (X - 1) * (time > 0)"):
        assert at_time(network({"X": 2}, {"2 X -> 0": rate}), "X", 100).max() == 0
    assert at_time(network({"X": 2}, {"X -> 0": "2"}), "X", 100).max() == 0


def test_a_rate_that_is_zero_but_for_rounding():
    assert set(at_time(crnpf.load_model(FAULTS / "round_off.yaml"), "X", 400, 50)) == {3}
    with pytest.raises(crnpf.RunError, match="negative"):
        at_time(network({"X": 0}, {"0 -> X": "0.2999999 - 0.1 * X"}), "X", 400)


@pytest.mark.parametrize("wanted", [{"t_end": 365}, {"times": [365]}])
def test_a_large_epidemic_is_no_explosion(wanted):
    left = crnpf.simulate(crnpf.load_model(FAULTS / "big_epidemic.yaml"), seed=1, **wanted)["count"][-1]
    assert left.sel(species="I") == 0
    assert left.sel(species="R") > 2_900_000


@pytest.mark.parametrize(
    ("file", "options", "times"),
    [
        ("day_of_year.csv", {"time_unit": "day", "date_format": "%y%j"}, [0, 2, 4]),
        ("clock_times.xlsx", {"time_unit": "hour"}, [0, 1, 3]),
        (
            "line_list.csv",
            {"time_unit": "day", "line_list": True, "t_start": "2019-12-31"},
            [0, 1, 14, 21, 26, 26],
        ),
    ],
)
def test_times(file, options, times):
    model = crnpf.load_model(FAULTS / "counter.yaml")
    data = crnpf.read_observations(FAULTS / file, model, **options)
    assert data.times.tolist() == times
    assert float(crnpf.exact_filter(model, data)["log_likelihood"]) == pytest.approx(
        (len(times) - 1) * np.log(0.5) - times[-1] / 2
    )


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "#WERT!", "#NAME?", "######"])
def test_a_spreadsheets_error_is_no_comment(tmp_path, cell):
    (tmp_path / "data.csv").write_text((FAULTS / "error_cell.csv").read_text().replace("#N/A", cell))
    with pytest.raises(crnpf.InputError, match="row 5"):
        crnpf.read_observations(tmp_path / "data.csv", crnpf.load_model(FAULTS / "counter.yaml"))


def test_a_likelihood_with_steps():
    with pytest.warns(crnpf.CrnpfWarning, match="quadrature need not settle"):
        fit = crnpf.exact_filter(
            crnpf.load_model(FAULTS / "step_prior.yaml"), FAULTS / "step_prior.csv", times=()
        )
    assert [float(fit["log_likelihood"]), float(fit["mean"][-1, 0])] == pytest.approx(
        [-3.573485, 1.148868], abs=1e-4
    )
