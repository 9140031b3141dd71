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
from support import FALSE_ALARM, ROOT, SHARED, needs_shared, no_warning, reference_case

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


def event(model, name="reset", value="1", when="time >= 2", target="X", priority=None):
    made = model.createEvent()
    made.setId(name), made.setUseValuesFromTriggerTime(True)
    trigger, assignment = made.createTrigger(), made.createEventAssignment()
    trigger.setMath(formula(when)), trigger.setPersistent(True), trigger.setInitialValue(False)
    assignment.setVariable(target), assignment.setMath(formula(value))
    if priority:
        made.createPriority().setMath(formula(priority))
    return made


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
        ("k * (X^2 - X) / 2", [135]),
        ("(1 - 1 / k) * X", [20 / 3]),
    ],
)
def test_a_net_rate_is_split(load, law, rates):
    with pytest.warns(crnpf.CrnpfWarning, match="'r' was split.*--one-way r") if rates[1:] else no_warning():
        assert initial_rates(load(law, reversible=True)) == pytest.approx(rates)


def final(model, end=3):
    return crnpf.simulate(model, times=[end], seed=1).isel(time=0)


def test_priorities_order_events(load):
    def both(first, second):
        return lambda model: (event(model, "a", "7", priority=first), event(model, "b", "9", priority=second))

    assert [final(load("0", edit=both(*order)))["count"][0] for order in ("12", "21")] == [7, 9]


def test_events_that_meet_by_chance_stop_the_run(load):
    model = load(
        edit=lambda model: (event(model, "a", "1", "X < 5", "k"), event(model, "b", "2", "Y > 9", "k"))
    )
    with pytest.raises(crnpf.RunError, match="'a' and 'b', whose order is ambiguous"):
        final(model, 50)


def test_an_event_sets_a_concentration_and_may_fire_at_the_start(load):
    model = load("0", edit=lambda model: (concentration(model), event(model, value="5", when="Y > 0")))
    assert final(model, 0)["count"][0] == 10


def test_an_initial_assignment_keeps_the_first_value_of_what_an_event_sets(load):
    def edit(model):
        copy, assigned = model.createParameter(), model.createInitialAssignment()
        copy.setId("q"), copy.setConstant(True), assigned.setSymbol("q"), assigned.setMath(formula("k"))
        event(model, "a", "100", "time >= 1", "k"), event(model, "b", "q + k", "time >= 2")

    assert final(load("0", edit=edit).replace(values={"k": 4}))["count"][0] == 104


def test_a_species_that_a_rule_sets_is_reported(load):
    def edit(model):
        total = model.getSpecies("Y").clone()
        total.setId("total"), model.addSpecies(total)
        made = model.createAssignmentRule()
        made.setVariable("total"), made.setMath(formula("X + Y + time"))

    assert final(load(edit=edit))["derived"].sel(quantity="total") == 17


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"edit": lambda model: event(model).createDelay().setMath(formula("1"))}, "'reset'.*delays"),
        (
            {"edit": lambda model: (event(model), event(model, "other", "2"))},
            "'reset' and 'other'.*ambiguous",
        ),
        ({"edit": lambda model: rule(model, "createRateRule")}, "rate rules"),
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


@needs_shared
@pytest.mark.filterwarnings("ignore::crnpf.CrnpfWarning")
@pytest.mark.parametrize("name", ["0112", "0188", "0546", "0879", "0966"])
def test_published_models_load_and_simulate(name):
    model = crnpf.load_model(SHARED / "biomodels" / f"{name}.xml")
    counts = crnpf.simulate(model, times=[0, {"0879": 1e-6, "0546": 0.01}.get(name, 50)], seed=1)["count"]
    assert (counts >= 0).all()
    assert (counts[0] != counts[1]).any()
