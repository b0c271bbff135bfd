"""power-grid-model and pandapower on a grid's problems. They read no OpenDSS circuit."""

from functools import cache

import numpy as np
import pandas as pd
from power_grid_model import MeasuredTerminalType, PowerGridModel

from benchmarks.campaigns.grids import BASE_MVA, Grid
from benchmarks.campaigns.judging import Verdict, failure, judge_objective
from benchmarks.campaigns.problem import Problem
from tests.peers import pandapower, workloads

# pandapower's estimator is dense, and takes about a second on any case. power-grid-model's test of
# observability can take ten on the largest.
_LARGE_BUSES = 300
_SLOW_SEEDS = {"pandapower": 3, "power-grid-model": 2}


def verdicts(grid: Grid, problem: Problem, earlier_seeds: int) -> dict[str, Verdict]:
    """Of each peer that takes the problem. They give no sigmas, so their objective is judged."""
    table, found, peers, small = problem.table, {}, {}, len(grid.names) <= _LARGE_BUSES
    has_ammeters = (table.quantity == "i").any()  # power-grid-model's need an angle
    if not has_ammeters and (small or earlier_seeds < _SLOW_SEEDS["power-grid-model"]):
        peers["power-grid-model"] = by_power_grid_model
    if small and earlier_seeds < _SLOW_SEEDS["pandapower"]:
        peers["pandapower"] = by_pandapower
    for name, estimate in peers.items():
        try:
            voltage = estimate(grid, table)
        except Exception as error:
            found[name] = failure(error)
        else:
            objective = problem.objective(grid.estimates(table, voltage))
            found[name] = judge_objective(problem, objective)
    return found


@cache
def _network(name: str) -> dict[str, np.ndarray]:
    components = workloads.transmission(name).peer_input
    return {kind: rows for kind, rows in components.items() if not kind.endswith("sensor")}


def by_power_grid_model(grid: Grid, table: pd.DataFrame) -> np.ndarray:
    """Newton-Raphson's complex voltages."""
    network = _network(grid.name)
    volts = network["node"]["u_rated"][0]
    vm, p, q = (table[table.quantity == quantity] for quantity in ("vm", "p", "q"))
    number, at_bus = p.number.to_numpy(), (p.place == "bus").to_numpy()
    watts = np.where(at_bus, -1e6, 1e6)  # a node's power counts as generation
    terminals = {
        "bus": MeasuredTerminalType.node,
        "from": MeasuredTerminalType.branch_from,
        "to": MeasuredTerminalType.branch_to,
    }
    voltmeters = {"u_measured": volts * vm.value, "u_sigma": volts * vm.sigma}
    power_meters = {
        "measured_object": number + np.where(at_bus, 0, network["generic_branch"]["id"][0]),
        "measured_terminal_type": [terminals[place] for place in p.place],
        "p_measured": watts * p.value,
        "q_measured": watts * q.value,
        "p_sigma": 1e6 * p.sigma,
        "q_sigma": 1e6 * q.sigma,
    }
    sensors = {
        "sym_voltage_sensor": workloads.component(
            "sym_voltage_sensor", 5, len(vm), measured_object=vm.number, **voltmeters
        ),
        "sym_power_sensor": workloads.component("sym_power_sensor", 6, len(p), **power_meters),
    }
    nodes = PowerGridModel(network | sensors).calculate_state_estimation(
        calculation_method="newton_raphson", max_iterations=100, output_component_types=["node"]
    )["node"]
    return nodes["u_pu"] * np.exp(1j * nodes["u_angle"])


def by_pandapower(grid: Grid, table: pd.DataFrame) -> np.ndarray:
    """Least squares' complex voltages."""
    net = pandapower.network(grid.name, table)
    readings = net.measurement  # the table's rows, and then a zero at each bus that they leave
    unread = (readings.index >= len(table)) & readings.element.isin(grid.names[grid.fed])
    readings.drop(readings.index[unread], inplace=True)
    amps, far = table.index[table.quantity == "i"], table.index[table.place == "to"]
    ka = BASE_MVA / 3**0.5 / net.bus.vn_kv.iloc[0] / table.unit[amps]  # every bus has one base
    readings.loc[amps, "measurement_type"] = "i"
    readings.loc[amps, ["value", "std_dev"]] *= ka.to_numpy()[:, None]
    readings.loc[far, "side"] = readings.side[far].map({"from": "to", "hv": "lv"})
    return pandapower.estimate(net)
