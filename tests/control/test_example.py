import runpy

import pytest

from tests.test_examples import EXAMPLES

pytestmark = pytest.mark.filterwarnings("error::gridlens.GridlensWarning")


def test_the_example_runs(capsys):
    runpy.run_path(str(EXAMPLES / "volt_var.py"), run_name="__main__")
    *table, last = capsys.readouterr().out.splitlines()
    assert int(table[2].split()[1]) > 200
    assert float(last.split()[3].rstrip("%")) >= 90


@pytest.mark.parametrize("seed", [1, 2])
def test_the_estimate_removes_nine_tenths_of_what_the_true_state_does(seed):
    violations = runpy.run_path(str(EXAMPLES / "volt_var.py"))["compare"](seed)["violations"]
    removed = violations["none"] - violations
    assert removed["estimate"] >= 0.9 * removed["true state"] > 50
