import contextlib
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

import crnpf
from crnpf.model.expression import evaluate

PLAIN = """\
species: {A: 4, B: 0}
parameters: {k: 0.5}
reactions:
  - {equation: 2 A -> B, rate: k}
observed: [B]
"""


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8"):
        (tmp_path / "model.yaml").write_bytes(text.encode(encoding))
        return crnpf.load_model(tmp_path / "model.yaml")

    return write_and_load


def test_mass_action_follows_gillespie(load):
    assert evaluate(load(PLAIN).reactions[0].propensity, {"A": 4, "k": 0.5}) == 0.5 * 4 * 3 / 2


@pytest.mark.parametrize("equation", ["2A -> B", "A + A -> B", "2*A --> B", "2 A → B", "A+A->1 B"])
def test_ways_to_write_an_equation(load, equation):
    assert load(PLAIN.replace("2 A -> B", equation)) == load(PLAIN)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends(load, encoding):
    assert load(("# dimère\n" + PLAIN).replace("\n", "\r\n"), encoding) == load(PLAIN)


def test_what_yaml_would_misread(load):
    model = load(
        """
        species: {ON: 1, OFF: 0, NO: 010, N: binomial(5, 0.5)}
        parameters: {lambda: 1e-3, time_on: 2, twice: 2 * lambda}
        reactions:
          - {equation: ON <-> OFF, rate: [lambda, twice]}
          - {equation: ∅ -> NO, propensity: min(ON, time_on)}
          - {equation: NO -> 0, rate: 1}
        observed: NO
        priors: {time_on: uniform(1, 3)}
        """
    )
    assert model.species == ("ON", "OFF", "NO", "N")
    assert model.to_dict()["species"]["NO"] == 10
    assert model.stoichiometry().tolist() == [[-1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 1, 0], [0, 0, -1, 0]]
    assert model.parameters == {"lambda": 0.001, "time_on": 2}
    assert str(model.priors["time_on"]) == "uniform(1.0, 3.0)"
    changed = model.replace(values={"lambda": 4})
    assert evaluate(changed.reactions[1].rate, changed.parameters) == 8
    assert crnpf.load_model(model.to_dict()) == model == pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("observed", "obsreved", "line 5: unknown key 'obsreved'.*did you mean 'observed'"),
        ("rate:", "rat:", "line 4: unknown key 'rat'.*did you mean 'rate'"),
        ("B: 0", "B: 0, A: 1", "line 1: duplicate key 'A'"),
        ("rate: k", "rate: K", "line 4: .*unknown name 'K'; did you mean 'k'"),
        ("rate: k", "rate: k * t", "the clock is called time"),
        ("-> B", "-> b", "line 4: .*unknown species 'b'; did you mean 'B'"),
        ("[B]", "[C]", "line 5: observed: unknown species 'C'"),
        ("->", "<->", "needs two rates"),
        ("A: 4", "A: 4.5", "line 1: species A: 4.5 is a fractional count"),
        ("A: 4", "A: -1", "not a count"),
        ("A: 4", "A: B", "only names defined above"),
        ("A: 4", "A: {1: 0.5, 2: 0.4}", "add up to 0.9"),
        ("A: 4", "A: binomial(3, 1.5)", "p is 1.5"),
        ("0.5", "-0.5", "negative"),
        ("0.5", "0,5", "decimals with a point"),
        ("0.5", "!!python/object/apply:os.getcwd []", "tag .* is not allowed"),
        ("k: 0.5", "k: 0.5, A: 1", "both a species and a parameter"),
        ("rate: k", "rate: k, propensity: k", "either a rate"),
        ("[B]", "[B]\npriors: {k: 'uniform(2, 1)'}", "low < high"),
        ("[B]", "[B]\npriors: {kk: 'uniform(1, 2)'}", "did you mean 'k'"),
        ("  - {", "\t- {", "spaces, not tabs"),
    ],
)
def test_errors_name_the_cause(load, old, new, message):
    with pytest.raises(crnpf.InputError, match=message):
        load(PLAIN.replace(old, new))


def test_aliases_cannot_expand_without_bound(load):
    with pytest.raises(crnpf.InputError, match="aliases"):
        load("a: &a [*a]")


def test_a_set_parameter_becomes_known():
    unknown = crnpf.load_model("seir").replace(priors={"kappa": "gamma(2, 0.1)"})
    assert list(unknown.priors) == ["kappa"]
    assert not unknown.replace(values={"kappa": 0.3}).priors


def test_a_missing_model_suggests_a_built_in_one():
    with pytest.raises(crnpf.InputError, match="did you mean 'seir'"):
        crnpf.load_model("sier")


@given(st.integers(0, len(PLAIN)), st.integers(0, 6), st.text("{}[],:-&*!#|>'\"\n \tA1(∅~?", max_size=4))
def test_a_damaged_file_gives_a_model_or_our_error(tmp_path_factory, start, length, inserted):
    file = tmp_path_factory.getbasetemp() / "damaged.yaml"
    file.write_text(PLAIN[:start] + inserted + PLAIN[start + length :], "utf-8")
    with contextlib.suppress(crnpf.InputError):
        model = crnpf.load_model(file)
        assert crnpf.load_model(model.to_dict()) == model
