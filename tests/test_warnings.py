"""A Python warning from our own code fails the tests, also in the processes that they start."""

import subprocess
import sys

import pytest

PROVOKED = {
    "UserWarning": "from pulm.tables.facts import Moments, statement\n"
    "statement(Moments(samples=1).model_copy(update={'label': [[1.0, 2.0, 3.0]]}))",
    "RuntimeWarning": "import numpy; from pulm.data.scaling import Scaling\n"
    "Scaling(numpy.zeros(1), numpy.zeros(1)).apply(numpy.ones((1, 1)), float)",
}


@pytest.mark.parametrize("kind", PROVOKED)
def test_a_warning_is_an_error_here_and_in_a_child(kind):
    with pytest.raises(Warning) as raised:
        exec(PROVOKED[kind])
    assert raised.typename == kind
    child = subprocess.run([sys.executable, "-c", PROVOKED[kind]], capture_output=True, text=True)
    assert (child.returncode, kind in child.stderr) == (1, True)
