"""Every public class and function has an example, which runs by itself and prints what it says."""

import doctest
import importlib
import inspect
import pkgutil

import pytest
import torch

import botorch_extreme as bx

MODULES = [bx] + [
    importlib.import_module(each.name)
    for each in pkgutil.walk_packages(bx.__path__, f"{bx.__name__}.")
]
# Empty globals, so that an example must import all that it uses.
EXAMPLES = {
    test.name: test
    for module in MODULES
    for test in doctest.DocTestFinder().find(module, globs={})
    if test.examples
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    with torch.random.fork_rng():
        torch.manual_seed(0)
        runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
        result = runner.run(EXAMPLES[name], out=report.append)
    assert not result.failed, "".join(report)


def test_every_public_class_and_function_has_an_example():
    public = [getattr(m, name) for m in MODULES for name in getattr(m, "__all__", ())]
    names = {
        f"{each.__module__}.{each.__name__}"
        for each in public
        if inspect.isfunction(each) or (inspect.isclass(each) and not issubclass(each, Exception))
    }
    assert "botorch_extreme.study.estimate.estimate" in names
    assert not names - set(EXAMPLES)
