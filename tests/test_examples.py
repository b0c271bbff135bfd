import runpy
from pathlib import Path

import numpy as np
import pandas as pd

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def test_the_hybrid_estimators_studies(capsys):
    runpy.run_path(str(EXAMPLES / "hybrid_estimator.py"), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    ours = np.array([line.split()[-6:] for line in lines if " gridlens" in line], dtype=float)
    assert len(ours) == 5
    assert sum(line.split()[:1] == ["thesis"] for line in lines) == 4
    v_mean, v_worst, p_mean = ours.T[:3]
    assert (v_mean < 0.11).all()
    assert (v_worst < 1).all()  # the thesis's conclusion
    assert (p_mean < [3, 3, 1.5, 9, 9]).all()


def test_the_exports_of_the_street_are_those_that_its_script_makes(tmp_path):
    runpy.run_path(str(EXAMPLES / "street/make_exports.py"))["main"](tmp_path)
    for name in ("scada.csv", "meters.csv"):
        tables = (pd.read_csv(folder / name) for folder in (tmp_path, EXAMPLES / "street/exports"))
        pd.testing.assert_frame_equal(*tables, atol=0.11)
