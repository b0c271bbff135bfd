"""The kind `s_kva`, against OpenDSS's powers and a dense optimum."""

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.estimation import metering as m
from tests.estimation.derived import (
    apparent_powers,
    assert_exact_fit,
    assert_stationary,
    just_enough,
)


@pytest.fixture(scope="module")
def apparent(town):
    """OpenDSS's apparent power at every terminal, load and bus: by phase, and in total."""
    rows = apparent_powers(town[1].table)
    return rows[rows.value > 1].assign(sigma=0.01 * rows.value).reset_index(drop=True)


def test_exact_values_fit_and_are_simulated(town, apparent):
    assert_exact_fit(town, apparent)


@pytest.mark.parametrize("seed", range(3))
def test_noisy_values_give_the_optimum(town, apparent, seed):
    assert_stationary(town[0], pd.concat([just_enough(town[1]), apparent]), seed)


def test_a_wrong_one_is_named(town, apparent):
    rows = pd.concat([just_enough(town[1]), apparent], ignore_index=True)
    wrong = rows.index[(rows.kind == "s_kva") & rows.element.str.startswith("line.")][0]
    rows.loc[wrong, "value"] *= 1.3
    assert gl.diagnose(town[0], rows).bad_measurements == [wrong + 1]


def test_it_stands_in_for_q_but_not_for_its_sign():
    net = gl.cases.load("feeder33")
    truth = gl.power_flow(net)
    rows = m.table(m.voltmeters(truth, 33), m.loads(truth))
    at = (rows.element == "load.17") & (rows.phase == "a")
    rows.loc[at & (rows.kind == "q_kvar"), ["kind", "value"]] = "s_kva", np.hypot(*rows.value[at])
    assert not gl.observability(net, rows[rows.kind != "s_kva"]).observable
    with pytest.warns(gl.GridlensWarning, match="direction of flow is ambiguous.*s_kva load.17"):
        assert m.gap(gl.estimate(net, rows), truth.voltage) < 1e-8


@pytest.mark.parametrize(
    ("change", "options", "column"),
    [
        ({"value": -5.0}, {}, "value"),
        ({"upper": 9.0}, {}, "upper"),
        ({}, {"method": "decoupled"}, "kind"),
    ],
)
def test_what_it_cannot_be_is_refused_by_row(change, options, column):
    net = gl.cases.load("ieee30")
    rows = gl.simulate(gl.power_flow(net), gl.plans.full(net))[m.COLUMNS]
    extra = m.table(("s_kva", "bus.30", None, "", 1e4, 100.0)).assign(**change)
    with pytest.raises(gl.InputError) as error:
        gl.estimate(net, pd.concat([rows, extra]), **options)
    assert (error.value.row, error.value.column) == (len(rows) + 1, column)
