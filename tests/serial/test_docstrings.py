"""Each public docstring stands alone in `help()`, and its examples run."""

import doctest
import inspect
import re

import pytest
from support import public_objects

CALLABLES = {name: thing for name, thing in public_objects() if callable(thing)}


def section(thing, title):
    """The lines of a section in NumPy's style, or None."""
    pattern = rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)"
    found = re.search(pattern, inspect.getdoc(thing) or "", re.MULTILINE | re.DOTALL)
    return found and found[1]


def is_error(thing):
    return isinstance(thing, type) and issubclass(thing, Exception)


@pytest.mark.parametrize("name", CALLABLES)
def test_the_parameters_and_the_result_are_described(name):
    thing = CALLABLES[name]
    assert inspect.getdoc(thing)
    if is_error(thing):
        return
    signature = inspect.signature(thing)
    entries = re.findall(r"^(\w[\w, ]*) : ", section(thing, "Parameters") or "", re.MULTILINE)
    described = [word for entry in entries for word in entry.split(", ")]
    assert described == [word for word in signature.parameters if word != "self"]
    if not isinstance(thing, type) and signature.return_annotation not in (None, "None"):
        assert section(thing, "Returns") or section(thing, "Yields")


@pytest.mark.parametrize("name", CALLABLES)
def test_a_class_has_an_example_and_every_example_runs(name, tmp_path, monkeypatch):
    thing = CALLABLES[name]
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(thing) or "", {}, name, None, 0)
    if isinstance(thing, type):
        assert ">>>" in (vars(thing)["__doc__"] or "")
        assert any(example.want for example in test.examples)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(test).failed
