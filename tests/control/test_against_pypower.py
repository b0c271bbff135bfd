"""From exact readings and a model with wrong ratings, against PYPOWER after the same change."""

from copy import deepcopy

import numpy as np
import pytest
from pypower.idx_brch import BR_STATUS, PF, QF, TAP
from pypower.idx_bus import BUS_I, BUS_TYPE, PD, PV, QD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, PG, QG, VG

import gridlens as gl
from tests.peers import matpower


class Grid:
    """The truth has other loads, outputs and set points than the file."""

    def __init__(self, name):
        case, rng = matpower.tables(name), np.random.default_rng(0)
        case["bus"][:, [PD, QD]] *= rng.uniform(0.9, 1.1, (len(case["bus"]), 2))
        case["gen"][:, PG] *= rng.uniform(0.95, 1.05, len(case["gen"]))
        case["gen"][:, VG] += 0.004
        self.case = case = matpower.power_flow(case)
        self.result = gl.estimate(gl.read_network(matpower.path(name)), matpower.readings_of(case))
        bus, gen, branch = case["bus"], case["gen"], case["branch"]
        generating = np.isin(bus[:, BUS_I], gen[:, GEN_BUS])
        self.load = int(np.argmax(bus[:, PD] * ~generating))
        holding = np.isin(gen[:, GEN_BUS], bus[bus[:, BUS_TYPE] == PV, BUS_I])
        self.generator = int(np.argmax(gen[:, PG] * holding))
        self.slack = int(np.argmax(gen[:, GEN_BUS] == bus[bus[:, BUS_TYPE] == REF, BUS_I]))
        self.transformers = np.flatnonzero(branch[:, TAP])
        self.shared = int(np.argmax(bus[:, PD] * (bus[:, BUS_TYPE] == PV)))
        self.held = int(np.argmax(bus[:, BUS_TYPE] == PV))

    def bus(self, row):
        return int(self.case["bus"][row, BUS_I])

    def solved(self, table, row, column, change):
        case = deepcopy(self.case)
        case["gen"][:, QG] = 0  # PYPOWER's result is NaN where a generator has no limits
        case[table][row, column] += change
        return matpower.power_flow(case)

    def controls(self):
        """Each with the cell that it is, its value for 1 in that cell, and a small step."""
        load, unit, generator = self.load, self.transformers[0], self.generator
        return {
            ("p_kw", f"load.{self.bus(load)}"): (("bus", load, PD), 1e3, 0.1),
            ("q_mvar", f"load.{self.bus(load)}"): (("bus", load, QD), 1, 0.1),
            ("p_kw", f"bus.{self.bus(self.held)}"): (("bus", self.held, PD), 1e3, 0.1),
            ("p_mw", f"generator.{generator + 1}"): (("gen", generator, PG), -1, 0.1),
            ("vm_pu", f"generator.{generator + 1}"): (("gen", generator, VG), 1, 1e-4),
            ("vm_pu", f"generator.{self.slack + 1}"): (("gen", self.slack, VG), 1, 1e-4),
            ("tap", f"branch.{unit + 1}"): (("branch", unit, TAP), 1, 1e-4),
        }


@pytest.fixture(scope="module", params=["case118", "case2869pegase"])
def grid(request):
    return Grid(request.param)


def voltages(case):
    return case["bus"][:, VM] * np.exp(1j * np.deg2rad(case["bus"][:, VA]))


def assert_agrees(grid, change, expected):
    after = grid.result.what_if(change)
    assert np.abs(after.voltage - voltages(expected)).max() < 1e-7
    assert np.abs(after.voltage - grid.result.voltage).max() > 1e-4
    assert after.warnings == []


def test_each_control(grid):
    for (kind, element), (cell, unit, step) in grid.controls().items():
        present = 0 if element.startswith("bus.") else grid.case[cell[0]][cell[1:]]
        change = kind, element, (present + 200 * step) * unit
        assert_agrees(grid, change, grid.solved(*cell, 200 * step))


def test_taps_all_over_the_grid(grid):
    for row in np.random.default_rng(0).permutation(grid.transformers)[:6]:
        change = "tap", f"branch.{row + 1}", grid.case["branch"][row, TAP] + 0.05
        assert_agrees(grid, change, grid.solved("branch", row, TAP, 0.05))


@pytest.mark.filterwarnings("ignore:the changes cut off")
def test_lines_open(grid):
    heaviest, opened = np.argsort(-np.abs(grid.case["branch"][:, PF]))[:40:3], 0
    for row in heaviest:
        change = "closed", f"branch.{row + 1}", 0
        if "cut off" in "".join(grid.result.what_if(change).warnings):
            continue
        assert_agrees(grid, change, grid.solved("branch", row, BR_STATUS, -1))
        opened += 1
    assert opened >= 4


def test_a_load_that_shares_a_meter_cannot_be_set():
    grid = Grid("case118")
    name = f"load.{grid.bus(grid.shared)}"
    with pytest.raises(gl.InputError, match=f"do not tell {name} apart.*at its bus"):
        grid.result.what_if(("p_kw", name, 0))
    after = grid.result.what_if([])
    assert after.loads["p_kw"].isna().equals(grid.result.loads["p_kw"].isna())
    assert after.loads["p_kw"].isna().any()


def test_sensitivities_are_central_differences(grid):
    controls, result = grid.controls(), grid.result
    found = {
        of: result.sensitivities(list(controls), of) for of in ("vm_pu", "va_deg", "p_kw", "q_kvar")
    }
    rows = result.branches.query("terminal == 1 and element.str.startswith('branch.')").index
    for k, (cell, unit, step) in enumerate(controls.values()):
        up, down = grid.solved(*cell, step), grid.solved(*cell, -step)
        bus, branch = ((up[x] - down[x]) / (2 * step * unit) for x in ("bus", "branch"))
        pairs = [("vm_pu", bus[:, VM]), ("va_deg", bus[:, VA])]
        pairs += [("p_kw", 1e3 * branch[:, PF]), ("q_kvar", 1e3 * branch[:, QF])]
        for of, expected in pairs:
            column = found[of].iloc[:, k] if of[0] == "v" else found[of].iloc[rows, k]
            assert np.abs(column - expected).max() < 1e-3 * np.abs(expected).max(), (of, k)
