"""The five cases of the paper on geometric tests: A1 to A3 on IEEE 30, B1 and B2 on case141.

Each has the paper's plan: every voltage magnitude, every injection, and P and Q at both ends of
each branch and switch. The paper gives no sizes for its errors, so each is 20 sigma.
"""

from dataclasses import dataclass
from functools import cache

import pandas as pd

import gridlens as gl
from tests.diagnosis.studies import SIGMAS, network

D9 = "line.12_d9"
# The network, the wrong flows as (kind, from bus, to bus), and the switches wrongly reported open.
CASES = {
    "A1": ("ieee30_substation", [("p_kw", "1", "2"), ("q_kvar", "2", "5")], []),
    "A2": ("ieee30_substation", [], [D9]),
    "A3": ("ieee30_substation", [("q_kvar", "2", "5")], [D9]),
    "B1": ("case141", [("p_kw", "4", "5")], []),
    "B2": ("case141", [("p_kw", "4", "5"), ("q_kvar", "6", "7")], []),
}


@dataclass(frozen=True)
class PaperCase:
    network: gl.Network  # as reported
    measurements: pd.DataFrame
    truth: gl.Result
    bad_measurements: list[str]
    wrong_switches: list[str]


@cache
def _metered(name):
    net = network(name)
    return net, gl.power_flow(net), gl.plans.full(net)


def _flow_id(net, plan, kind, *buses):
    (branch,) = (
        element.name
        for element in net._model.elements.values()
        if (getattr(element, "from_bus", None), getattr(element, "to_bus", None)) == buses
    )
    return plan.id[(plan.element == branch) & (plan.kind == kind) & (plan.terminal == 1)].item()


def paper_case(name, *, noise=True, seed=0):
    case, flows, excluded = CASES[name]
    net, truth, plan = _metered(case)
    ids = [_flow_id(net, plan, *flow) for flow in flows]
    table = gl.simulate(truth, plan, seed, noise=noise, gross_errors=dict.fromkeys(ids, SIGMAS))
    reported = net.copy()
    for switch in excluded:
        reported.set_closed(switch, False)
    return PaperCase(reported, table, truth, ids, excluded)
