"""The three cases of Mingorança, Melo, Antunes and Oliveira on IEEE 30, and their meters."""

from dataclasses import replace

import numpy as np
import pandas as pd

import gridlens as gl
from gridlens._network import elements as el

AREA_C = ["14", "15", "18", "19", "20", "21", "22"]

# Their table 1.
PMU_BUSES = "1 5 10 13 15 16 18 27"
PMU_BRANCHES = (
    "1-2 1-3 5-2 5-7 10-9 10-17 10-21 10-22 10-6 13-12 15-14 15-18 15-23 16-12 16-17 18-15 18-19 "
    "27-29 27-30 27-28"
)
SCADA_BUSES = "4 6 8 11 14 20 21 24 26 29"
SCADA_BRANCHES = "2-4 4-3 7-6 9-11 12-14 21-22 23-24 24-22"


def edited(network, change):
    """A copy with `change` applied to each load and generator."""
    copy = network.copy()
    elements = copy._edit().elements
    for key, element in elements.items():
        if isinstance(element, el.Injection):
            elements[key] = change(element)
    return copy


def loaded(network, factor, buses=None):
    def scaled(element):
        grows = element.name.lower().startswith("load.") and (not buses or element.bus in buses)
        return replace(element, kva=tuple(factor * s for s in element.kva)) if grows else element

    return edited(network, scaled)


def case(number):
    network = gl.cases.load("ieee30")
    if number == 3:
        return loaded(network, 5.7, AREA_C)
    network = loaded(network, {1: 2.65, 2: 2.85}[number])
    if number == 2:
        network.add_generator("wind", "30", 40e3)
    return network


def plan(network, times=1.0):
    """PMUs of class 0.5% and SCADA of 2%, as three sigma, each class multiplied by `times`."""
    terminals = {}
    for branch in network._model.all_of(el.PiBranch):
        terminals[f"{branch.from_bus}-{branch.to_bus}"] = branch.name, 1
        terminals[f"{branch.to_bus}-{branch.from_bus}"] = branch.name, 2
    groups = [
        ([(f"bus.{bus}", None) for bus in PMU_BUSES.split()], ("vm_pu", "va_deg"), 0.5),
        ([terminals[pair] for pair in PMU_BRANCHES.split()], ("i_a", "ia_deg"), 0.5),
        ([(f"bus.{bus}", None) for bus in SCADA_BUSES.split()], ("p_mw", "q_mvar"), 2.0),
        ([terminals[pair] for pair in SCADA_BRANCHES.split()], ("p_mw", "q_mvar"), 2.0),
    ]
    rows = [
        (kind, *place, times * percent)
        for places, kinds, percent in groups
        for place in places
        for kind in kinds
    ]
    return pd.DataFrame(rows, columns=["kind", "element", "terminal", "accuracy_percent"])


def noisy_factors(network, meters, count, seed=0):
    """The true factors, and a row of them for each of `count` noisy estimates."""
    truth = gl.power_flow(network)
    exact = gl.simulate(truth, meters, noise=False)
    estimator, random = gl.Estimator(network, exact), np.random.default_rng(seed)
    draws = exact.value.to_numpy() + exact.sigma.to_numpy() * random.normal(
        size=(count, len(exact))
    )
    true = gl.modal_analysis(truth, 1).participation
    found = [gl.modal_analysis(estimator.solve(row), 1).participation for row in draws]
    return true, pd.DataFrame(found)[true.index]


def mean_error_percent(true, found):
    """Their equation 15, by bus."""
    return 100 * (found / true - 1).abs().mean()
