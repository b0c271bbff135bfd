"""The benchmark of thin metering: its problems, its judge and its peers' inputs."""

from dataclasses import replace

import numpy as np
import pytest

import gridlens as gl
from benchmarks.campaigns import peers, running
from benchmarks.campaigns.__main__ import main
from benchmarks.campaigns.feeders import UNOBSERVABLE, Feeder, thin_feeder
from benchmarks.campaigns.grids import Grid, thin_scada
from benchmarks.campaigns.judging import Outcome, judge
from tests.peers.opendss_meters import Meters


@pytest.fixture(scope="module")
def grid():
    return Grid("case118")


def test_each_outcome_is_told_apart(grid):
    net, problem = gl.read_network(grid.path), thin_scada(grid, "r2.5", 0)
    table = problem.table
    misread = table.assign(value=table.value + 20 * table.sigma * (table.index == 0))
    elsewhere = problem.true_vm_pu + 0.05
    for changes, outcome in (
        ({}, Outcome.SOLVED),
        ({"table": misread}, Outcome.WARNED),
        ({"table": misread, "true_vm_pu": elsewhere}, Outcome.WRONG_BUT_WARNED),
        ({"table": table[:20]}, Outcome.FAILED),
        ({"true_vm_pu": elsewhere}, Outcome.SILENTLY_WRONG),
        ({"table": table.assign(true=table.value)}, Outcome.SILENTLY_WRONG),  # by its objective
    ):
        assert judge(net, replace(problem, **changes)).outcome == outcome


@pytest.mark.parametrize(
    ("peer", "plan"), [(peers.by_power_grid_model, "r2.5"), (peers.by_pandapower, "amps")]
)
def test_a_peer_recovers_the_truth_from_exact_readings(grid, peer, plan):
    table = thin_scada(grid, plan, 0).table
    voltage = peer(grid, table.assign(value=table.true))
    np.testing.assert_allclose(grid.estimates(table, voltage).sort_index(), table.true, atol=1e-5)


def test_the_plans_left_out_leave_voltages_free(feeders, tmp_path):
    """By OpenDSS's own Jacobian, some change of the loads moves a voltage and no reading."""
    place = ["kind", "element", "terminal", "phase"]
    for case, plan in UNOBSERVABLE:
        table = thin_feeder(Feeder(case, feeders, tmp_path), plan, 0).table
        meters = Meters()
        rows = meters.table.reset_index().merge(table[place]).set_index("index")
        assert len(rows) == len(table)
        is_load = [not element.startswith("vsource") for element, *_ in meters._load_phases]
        span = np.c_[meters._span, 1j * meters._span[:, is_load]]
        read, truth = meters._reader(rows), meters.truth[:, None]
        slopes = (read(truth + 1e-5 * span) - read(truth - 1e-5 * span)) / 2e-5
        unseen = np.linalg.svd(slopes / rows[["sigma"]].to_numpy())[2][len(rows) :]
        assert np.abs(span[: len(meters.nodes)] @ unseen.T / meters.base[:, None]).max() > 1e-6


def test_the_command_counts_by_plan_and_skips_missing_feeders(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(running, "PUBLIC_FEEDERS", tmp_path / "missing")
    main(["--cases", "case57", "13", "--plans", "r2.5", "amps", "--seeds", "2", "--no-peers"])
    printed = capsys.readouterr()
    assert "| r2.5 | 2 | 2 | 0 | 0 | 0 | 0 |\n| all | 2 |" in printed.out
    assert "skipping feeder 13" in printed.err
