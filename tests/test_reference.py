"""Every public parameter has its own entry in the reference, with the signature's default."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import rcgls_gpu
from rcgls_gpu import datasets, estimators, plots

PAGE = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
METHODS = ["fit", "partial_fit", "merge", "predict", "decision_function", "score"]


def public_callables():
    for module in (rcgls_gpu, datasets, estimators, plots):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value) or module is estimators:
                yield pytest.param(value, id=name)
            if module is estimators:
                for method in filter(lambda method: hasattr(value, method), METHODS):
                    yield pytest.param(getattr(value, method), id=f"{name}.{method}")


def entries(value, section):
    """Return the first line and the description of each entry in a numpydoc section."""
    found = re.search(
        rf"^{section}\n-+\n(.*?)(?=^\S[^\n]*\n-+\n|\Z)", inspect.getdoc(value), re.S | re.M
    )
    return re.findall(r"^(\S[^\n]*)\n?((?: +[^\n]*\n?)*)", found[1] if found else "", re.M)


@pytest.mark.parametrize("value", list(public_callables()))
def test_parameters_and_their_defaults(value):
    parameters = {k: p for k, p in inspect.signature(value).parameters.items() if k != "self"}
    documented = {}
    for line, description in entries(value, "Parameters"):
        name, _, kind = line.partition(" : ")
        assert description.strip(), f"{name} is not described"
        documented[name.lstrip("*")] = re.search(r"default[= ](.*)$", kind)
    assert sorted(documented) == sorted(parameters)
    for name, default in documented.items():
        if parameters[name].default is inspect.Parameter.empty:
            assert default is None, name
        else:
            assert default and ast.literal_eval(default[1]) == parameters[name].default, name


@pytest.mark.parametrize(
    "value", [rcgls_gpu.Result, *map(vars(estimators).get, estimators.__all__)]
)
def test_attributes_have_an_entry_each(value):
    found = entries(value, "Attributes")
    assert found and all(re.match(r"\w+ : ", line) and text.strip() for line, text in found)


def test_the_page_lists_every_public_name():
    modules = rcgls_gpu, datasets, estimators, plots
    names = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert set(re.findall(r"^::: (\S+)", PAGE, re.M)) == names
