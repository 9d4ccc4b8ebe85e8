"""Each public function and class has an example, and it runs."""

import doctest
import inspect
import sys

import pytest

import abpkit
import abpkit.core
import abpkit.plugin
import abpkit.sklearn
import abpkit.testing

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (abpkit, abpkit.core, abpkit.plugin, abpkit.sklearn, abpkit.testing)
    for name in module.__all__
    if name != "hookimpl"  # It is pluggy's.
}


@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs(name):
    namespace = dict(vars(sys.modules[PUBLIC[name].__module__]))
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), namespace, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)
