"""Every public function describes each of its arguments and its result, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import crnpf

PUBLIC = {name: getattr(crnpf, name) for name in crnpf.__all__}
PUBLIC |= {f"measures.{name}": getattr(crnpf.measures, name) for name in crnpf.measures.__all__}
PUBLIC |= {f"Model.{name}": getattr(crnpf.Model, name) for name in ("replace", "stoichiometry", "to_dict")}
FUNCTIONS = [name for name, each in PUBLIC.items() if inspect.isfunction(each)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_arguments_and_the_result_are_described(name):
    text = inspect.getdoc(PUBLIC[name])
    entries = re.findall(r"^(\w[\w, ]*) : ", text.partition("\nReturns\n")[0], re.M)
    described = [each for entry in entries for each in entry.split(", ")]
    assert described == [each for each in inspect.signature(PUBLIC[name]).parameters if each != "self"]
    assert "\nReturns\n" in text


@pytest.mark.parametrize("name", [*FUNCTIONS, "Model", "Observations"])
def test_the_examples_run(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed
