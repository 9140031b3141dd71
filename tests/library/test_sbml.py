import contextlib

import libsbml
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import crnpf
from crnpf.model.expression import evaluate
from support import FALSE_ALARM, ROOT, SHARED, needs_shared, reference_case

LEVELS = [(2, 4), (3, 2)]


def formula(text):
    return libsbml.parseL3Formula(text)


def document(law="k * X", level=(3, 2), reversible=False, edit=None):
    """X -> Y in a compartment of size 2, where the symbols are amounts."""
    sbml = libsbml.SBMLDocument(*level)
    model = sbml.createModel()
    for create, name, setter, value in [
        (model.createCompartment, "cell", "setSize", 2),
        (model.createParameter, "k", "setValue", 3),
    ]:
        part = create()
        part.setId(name), part.setConstant(True), getattr(part, setter)(value)
    reaction = model.createReaction()
    reaction.setId("r"), reaction.setReversible(reversible), reaction.createKineticLaw().setMath(formula(law))
    for name, amount, create in [("X", 10, reaction.createReactant), ("Y", 4, reaction.createProduct)]:
        species, reference = model.createSpecies(), create()
        species.setId(name), species.setCompartment("cell"), species.setInitialAmount(amount)
        (
            species.setHasOnlySubstanceUnits(True),
            species.setBoundaryCondition(False),
            species.setConstant(False),
        )
        reference.setSpecies(name), reference.setStoichiometry(1), reference.setConstant(True)
    if edit:
        edit(model)
    return libsbml.writeSBMLToString(sbml)


@pytest.fixture
def load(tmp_path):
    def write_and_load(*arguments, encoding="utf-8", **options):
        (tmp_path / "model.xml").write_text(document(*arguments, **options), encoding)
        return crnpf.load_model(tmp_path / "model.xml")

    return write_and_load


def initial_rates(model):
    start = crnpf.simulate(model, t_end=0, seed=1)["count"][0].to_series().to_dict()
    return [
        float(evaluate(reaction.propensity, {**model.parameters, **start})) for reaction in model.reactions
    ]


def concentration(model):
    model.getSpecies("X").setHasOnlySubstanceUnits(False)
    model.getSpecies("X").setInitialConcentration(7)


def local_parameter(model):
    law = model.getReaction(0).getKineticLaw()
    parameter = law.createLocalParameter() if model.getLevel() == 3 else law.createParameter()
    parameter.setId("k"), parameter.setValue(5)


def function(model):
    definition = model.createFunctionDefinition()
    definition.setId("f"), definition.setMath(formula("lambda(k, X, k - X)"))


def assignment(model):
    concentration(model)
    assigned = model.createInitialAssignment()
    assigned.setSymbol("X"), assigned.setMath(formula("k + Y"))


def rule(model, create="createAssignmentRule"):
    model.getParameter("k").setConstant(False)
    made = getattr(model, create)()
    made.setVariable("k"), made.setMath(formula("X + Y"))


def event(model):
    made = model.createEvent()
    made.setId("reset"), made.setUseValuesFromTriggerTime(True)
    trigger = made.createTrigger()
    trigger.setMath(formula("X > 3")), trigger.setPersistent(True), trigger.setInitialValue(False)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize(
    ("law", "edit", "rate"),
    [
        ("k * X", None, 30),
        ("cell * k * X", concentration, 42),
        ("k * X", local_parameter, 50),
        ("f(X, k)", function, 7),
        ("cell * X", assignment, 14),
        ("k * X", rule, 140),
        ("piecewise(1, X < 3 || Y < 3, 2, X > 5 && !(Y == 0), 3)", None, 2),
        ("root(2, Y) * log(10, 100) * log(2, 8) * ln(exponentiale)", None, 12),
        (" + ".join(["X"] * 300), None, 3000),
    ],
    ids=lambda value: str(getattr(value, "__name__", value))[:15],
)
def test_features(load, level, law, edit, rate):
    assert initial_rates(load(law, level, edit=edit)) == pytest.approx([rate])


def test_a_boundary_species_does_not_change(load):
    model = load(edit=lambda model: model.getSpecies("X").setBoundaryCondition(True), encoding="utf-16")
    assert model.stoichiometry().tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("law", "rates"),
    [
        ("k * X - Y", [30, 4]),
        ("cell * (k * X - Y) / (1 + X)", [60 / 11, 8 / 11]),
        ("k * X * (X - 1) / 2 - Y", [135, 4]),
        ("k * X", [30]),
    ],
)
def test_a_net_rate_is_split(load, law, rates):
    assert initial_rates(load(law, reversible=True)) == pytest.approx(rates)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"edit": event}, r"events \('reset'\)"),
        ({"edit": lambda model: rule(model, "createRateRule")}, "rate rules"),
        ({"law": "X * time"}, "time-dependent"),
        ({"law": "delay(X, 1)"}, "delays"),
        ({"law": "X * q"}, "unknown name 'q'"),
        ({"law": "arcsin(X)"}, "'arcsin'"),
        ({"law": "r * X"}, "in terms of itself"),
        ({"law": "k * (X - Y) * (X - 2 * Y)", "reversible": True}, "reversible"),
        ({"law": "k * Y - X", "reversible": True}, "reversible"),
        ({"edit": lambda model: model.getSpecies("X").setInitialAmount(0.5)}, "fractional"),
        ({"edit": lambda model: model.getReaction(0).getProduct(0).setStoichiometry(1.5)}, "fractional"),
        ({"edit": lambda model: model.setConversionFactor("k")}, "conversion factors"),
    ],
)
def test_what_we_do_not_simulate_is_refused_by_name(load, options, cause):
    with pytest.raises(crnpf.InputError, match=cause):
        load(**options)


@given(st.integers(0, 1400), st.integers(0, 40), st.sampled_from(["", "x", "<a/>", '"', "-1", "INF"]))
def test_a_damaged_file_gives_a_model_or_our_error(tmp_path_factory, start, length, inserted):
    file, text = tmp_path_factory.getbasetemp() / "damaged.xml", document()
    file.write_text(text[:start] + inserted + text[start + length :])
    with contextlib.suppress(crnpf.InputError):
        assert crnpf.load_model(file).reactions


@needs_shared
def test_seir_in_sbml_gives_the_reference_answer():
    _, data, wanted, expected = reference_case("seir")
    fit = crnpf.exact_filter(
        crnpf.load_model(ROOT / "examples" / "seir.xml").replace(observed=["I"]), data, **wanted
    )
    assert float(fit["log_likelihood"]) == pytest.approx(expected["log_likelihood"], abs=1e-6)
    assert float(fit["mean"].sel(species="E")[-1]) == pytest.approx(
        expected["species"]["E"]["mean"], abs=1e-6
    )


@needs_shared
@pytest.mark.parametrize("file", sorted((SHARED / "dsmts").glob("*/*.xml")), ids=lambda file: file.stem)
def test_the_discrete_stochastic_test_suite(file):
    if "<event " in file.read_text():
        with pytest.raises(crnpf.InputError, match="events"):
            crnpf.load_model(file)
        return
    expected, paths = pd.read_csv(next(file.parent.glob("*-results.csv"))), 10_000
    counts = crnpf.simulate(crnpf.load_model(file), times=expected["time"], paths=paths, seed=1)["count"]
    for name in (column.removesuffix("-mean") for column in expected if column.endswith("-mean")):
        sample, mean, sd = (
            counts.sel(species=name).values,
            expected[f"{name}-mean"].values,
            expected[f"{name}-sd"].values,
        )
        assert (sample[:, sd == 0] == mean[sd == 0]).all()
        # The suite's own range of 3 is missed by chance at some of its 50 times; this bound allows for that.
        reach = stats.norm.isf(FALSE_ALARM / 2 / 50)
        assert (np.abs(sample.mean(axis=0) - mean) <= reach * sd / np.sqrt(paths)).all()
        assert (np.abs(sample.var(axis=0, ddof=1) - sd**2) <= 5 * sd**2 / np.sqrt(paths / 2)).all()
