"""Indices: what an entry is expanded to, how it is edited, and how a mistake is reported."""

import numpy as np
import pytest
import xarray as xr

import crnpf
from crnpf.model.expression import evaluate
from support import SHARED, needs_shared, shared_case

STAGES = """
indices:
  age: [0-4, 65+]
  other: age
  stage: 1..2
species:
  E[age, stage]: 0
  I[0-4]: 7
  I[age]: 1
  S[age]: size[age] - I[age]
parameters:
  beta: 0.5
  size[age]: [60, 170]
  contacts[age, other]: [[2, 1], [3, 5]]
derived:
  force[age]: beta * sum(other, contacts[age, other] * I[other] / size[other])
reactions:
  - equation: S[age] -> E[age, 1]
    propensity: force[age] * S[age]
  - equation: E[age, stage] -> E[age, stage + 1]
    rate: stage / 4
  - equation: E[age, 2] -> I[age]
    rate: 2
readings:
  cases[age]: poisson(I[age])
  cases['65+']: binomial(I['65+'], 0.5)
"""
WRITTEN_OUT = """
species: {Ea1: 0, Ea2: 0, Eb1: 0, Eb2: 0, Ia: 7, Ib: 1, Sa: 53, Sb: 169}
reactions:
  - {equation: Sa -> Ea1, propensity: 0.5 * (2 * Ia / 60 + 1 * Ib / 170) * Sa}
  - {equation: Sb -> Eb1, propensity: 0.5 * (3 * Ia / 60 + 5 * Ib / 170) * Sb}
  - {equation: Ea1 -> Ea2, rate: 0.25}
  - {equation: Eb1 -> Eb2, rate: 0.25}
  - {equation: Ea2 -> Ia, rate: 2}
  - {equation: Eb2 -> Ib, rate: 2}
readings: {a: poisson(Ia), b: "binomial(Ib, 0.5)"}
"""


@pytest.fixture
def load(tmp_path):
    def loaded(text, **options):
        (tmp_path / "model.yaml").write_text(text)
        return crnpf.load_model(tmp_path / "model.yaml", **options)

    return loaded


def over_k(labels="1..4", **sections):
    """A model whose species X[k] decay, with further sections."""
    base = {"species": {"X[k]": 1}, "reactions": [{"equation": "X[k] -> 0", "rate": 1}]}
    return crnpf.load_model({"indices": {"k": labels, "j": "k"}, **base, **sections})


def test_a_model_is_the_same_as_written_out(load):
    indexed, plain = load(STAGES), load(WRITTEN_OUT)
    assert indexed.species[:5] == ("E[0-4,1]", "E[0-4,2]", "E[65+,1]", "E[65+,2]", "I[0-4]")
    assert list(indexed.readings) == ["cases[0-4]", "cases[65+]"]
    assert indexed.indices["other"] == ("0-4", "65+")
    ours, theirs = (crnpf.simulate(each, times=[1, 4], paths=50, seed=1) for each in (indexed, plain))
    for name in ("count", "reading"):
        np.testing.assert_array_equal(ours[name], theirs[name])
    assert ours["count"].sel(species="I[65+]").values[:, -1].mean() > 5


def test_the_plain_copy_keeps_the_indices(load):
    model = load(STAGES)
    assert "size[age]" in model.to_dict()["parameters"]
    assert crnpf.load_model(model.to_dict()) == model
    assert "S[age] -> E[age, 1]" in repr(model)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("k", [1, 2, 3, 4]),
        ("2^(k - 1)", [1, 2, 4, 8]),
        ("w[k + 1]", [20, 30, 40]),
        ("w[k - 2] + w[k + 1]", [50]),
        ("sum(j, w[j] * (j <= k))", [10, 30, 60, 100]),
        ("k * sum(j, w[j + 1] - w[j])", [30, 60, 90, 120]),
        ("k + sum(k, w[k])", [101, 102, 103, 104]),
        ("k + sum(j, w[j + 9])", [1, 2, 3, 4]),
        ("k - sum(j, -j)^2", [-99, -98, -97, -96]),
    ],
)
def test_offsets_and_sums(text, values):
    model = over_k(parameters={"w[k]": [10, 20, 30, 40]}, derived={"d[k]": text})
    assert [float(evaluate(each, model.parameters)) for each in model.derived.values()] == values


def test_an_offset_goes_by_the_order_of_the_labels():
    model = over_k(["30", "10", "20"], reactions=[{"equation": "X[k] -> X[k + 1]", "rate": "k"}])
    assert model.stoichiometry().tolist() == [[-1, 1, 0], [0, -1, 1]]
    assert [float(evaluate(each.rate, {})) for each in model.reactions] == [30, 10]


def test_the_more_specific_entry_wins_in_any_order():
    entries = {"m[k, j]": 0, "m[k, k]": 1, "m[2, 2]": 5, "m[1, 2]": 7}
    for parameters in (entries, dict(reversed(entries.items()))):
        assert over_k("1..2", parameters=parameters).parameters == {
            "m[1,1]": 1,
            "m[1,2]": 7,
            "m[2,1]": 0,
            "m[2,2]": 5,
        }


def test_a_reaction_overrides_by_name_and_else_adds_a_channel():
    general = {"name": "death[k]", "equation": "X[k] -> 0", "rate": 1}
    named = over_k("1..2", reactions=[general, {"name": "death[2]", "equation": "X[2] -> 0", "rate": 9}])
    assert [float(evaluate(each.rate, {})) for each in named.reactions] == [1, 9]
    assert len(over_k("1..2", reactions=[general, {"equation": "X[2] -> 0", "rate": 9}]).reactions) == 3


def test_an_event_is_repeated_only_for_the_indices_of_its_trigger():
    shift = over_k(events=[{"at": 1, "set": {"X[k]": "X[k - 1]", "X[1]": 0}}])
    assert [len(each.assignments) for each in shift.events] == [4]
    in_turn = over_k(events=[{"at": "k", "set": {"X[k]": 5}}])
    assert [[name for name, _ in each.assignments] for each in in_turn.events] == [
        [f"X[{k}]"] for k in "1234"
    ]


def test_a_delay_line_holds_the_past():
    model = crnpf.load_model(
        {
            "indices": {"lag": "0..2"},
            "parameters": {"past[lag]": [1, 0, 0]},
            "events": [{"every": 1, "set": {"past[0]": "past[0] + past[1]", "past[lag]": "past[lag - 1]"}}],
        }
    )
    assert crnpf.simulate(model, times=[6])["derived"].values.tolist() == [[13, 8, 5]]


def test_edits_reach_one_element_or_all():
    model = over_k(parameters={"b[k]": 1, "twice[k]": "2 * b[k]"}, priors={"b[k]": "uniform(0, 3)"})
    one = model.replace(values={"b[ 2 ]": 7, "X[3]": 9})
    assert (one.parameters["b[2]"], list(one.priors)) == (7, ["b[1]", "b[3]", "b[4]"])
    assert crnpf.simulate(one, times=[0], seed=1)["count"].values.tolist() == [[1, 1, 9, 1]]
    assert crnpf.load_model(one.to_dict()) == one
    every = one.replace(values={"b[k]": "k / 2"})
    assert ([every.parameters[f"b[{k}]"] for k in "1234"], every.priors) == ([0.5, 1, 1.5, 2], {})
    with pytest.raises(crnpf.InputError, match=r"no 'b' to set; it has subscripts, as in b\[k\]"):
        model.replace(values={"b": 1})


def test_the_system_size_scales_indexed_amounts(load):
    model = load(STAGES.replace("size[age] - I[age]", "[1.5, 2]").split("readings")[0], system_size=10)
    assert crnpf.simulate(model, times=[0])["count"].values[0, 4:].tolist() == [70, 10, 15, 20]


def test_the_new_words_stay_free_as_names():
    names = ("sum", "every", "normal", "gamma", "file", "indices")
    model = over_k(
        parameters=dict.fromkeys(names, 2), derived={"d": "sum(k, sum) * " + " * ".join(names[1:])}
    )
    assert evaluate(model.derived["d"], model.parameters) == 8 * 2**5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("I[0-4]: 7", "I[0-5]: 7", r"line 8.*'0-5' is no index.*0-4"),
        ("I[0-4]: 7", "I[2]: 7", r"line 8.*I\[2\].*'2' is no label of age"),
        ("[60, 170]", "[60, 170, 3]", r"line 13.*size\[age\].*list of 2 values.*has 3"),
        ("[[2, 1], [3, 5]]", "[2, 1]", r"line 14.*list of 2 values, one for each other"),
        ("beta: 0.5", "beta: size[age]", r"line 12.*beta.*mentions the index age.*sum\(age"),
        ("force[age] * S[age]", "force[age] * s[age]", r"line 19.*S\[age\] -> E\[age, 1\].*s\[0-4\]"),
        ("force[age] * S[age]", "force[age] * S", r"line 19.*subscripts"),
        ("stage / 4", "age / 4", r"line 21.*index age stands outside brackets"),
        ("sum(other,", "sum(others,", r"line 16.*others"),
        ("stage: 1..2", "stage: 2..1", r"line 5.*empty"),
        ("[0-4, 65+]", "[0-4, 65+, 0-4]", r"line 3.*listed twice"),
        ("  beta: 0.5", "  beta: 0.5\n  stage: 3", "stage is both an index and a name"),
        ("readings:", "resets: [I[age]]\nreadings:", r'line 24.*brackets of I\[age\].*"I\[age\]"'),
        ("  I[0-4]: 7", "  E[age, 1]: 1\n  E[0-4, stage]: 2", r"E\[0-4,1\] is also defined.*more specific"),
    ],
)
def test_an_error_speaks_of_the_entry_as_written(load, old, new, message):
    assert old in STAGES
    with pytest.raises(crnpf.InputError, match=message):
        load(STAGES.replace(old, new))


@pytest.mark.parametrize(
    ("labels", "sections", "message"),
    [
        ("1..999999999999", {}, "labels, more than the limit"),
        ("1..5000", {}, "5,000 copies, more than the limit of 1,000"),
        ("1..1000", {"parameters": {"m[k, j]": 1}}, "1,000,000 copies"),
        ("1..1000", {"reactions": [{"equation": "X[k] -> X[j]", "rate": 1}]}, "1,000,000 copies"),
        ("1..1000", {"derived": {"d": "sum(k, sum(j, sum(k, 1)))"}}, "terms, more than the limit"),
        ("1..1000", {"derived": {"d[k]": "sum(j, X[j] * X[k])"}}, "larger than the limit"),
    ],
)
def test_a_huge_expansion_is_refused(labels, sections, message):
    with pytest.raises(crnpf.InputError, match=message):
        over_k(labels, **sections)


def test_a_hundred_species_take_one_panel():
    model = over_k("1..100", readings={"y[k]": "poisson(X[k])"})
    rng = np.random.default_rng(1)
    coords = {"time": [0.0, 1.0], "species": list(model.species), "column": list(model.readings)}
    paths = xr.Dataset(
        {
            "count": (("time", "species"), rng.poisson(3, (2, 100))),
            "reading": (("time", "column"), rng.random((2, 100))),
        },
        coords,
    )
    counts, readings = crnpf.plot(paths).axes
    assert (len(counts.lines), len(readings.lines)) == (100, 100)
    assert counts.get_legend().get_title().get_text() == "6 of 100"


@needs_shared
@pytest.mark.filterwarnings("ignore::crnpf.CrnpfWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(each, marks=pytest.mark.long) for each in ("ages", "blowflies", "flu")] + ["polio"]
)
def test_the_published_studies(name):
    model, data, expected = shared_case(SHARED / "studies" / name)
    options = {"t_start": float(expected["options"][1]), "particles": expected["particles"]}
    found = crnpf.likelihood(model, data, **options)(expected["at"], seed=1)
    assert found == pytest.approx(expected["log_likelihood"], abs=expected["tolerance"])


def test_a_sum_in_an_equation():
    reactions = [{"equation": "0 -> sum(k, 2 X[k])", "rate": 1}]
    model = crnpf.load_model({"indices": {"k": "1..3"}, "species": {"X[k]": 0}, "reactions": reactions})
    assert model.stoichiometry(model.species).ravel().tolist() == [2, 2, 2]
