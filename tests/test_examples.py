"""The example in the docstring of each public function and class."""

import doctest

import pytest

import krr_tf
from krr_tf import plots

PUBLIC = {name: getattr(home, name) for home in (krr_tf, plots) for name in home.__all__}
TOO_SLOW = {"reproduce"}  # tests/cli/test_commands.py makes the same call


@pytest.mark.filterwarnings("ignore:.*reversed polarity")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs_on_its_own_and_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__ or "", {}, name, None, 0)
    assert any(step.want for step in test.examples), f"{name} has no example with an output"
    assert name in TOO_SLOW or not any(step.options.get(doctest.SKIP) for step in test.examples)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(test, out=report.append).failed, "".join(report)
