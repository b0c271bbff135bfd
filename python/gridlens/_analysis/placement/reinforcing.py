"""More PMUs, where a plan is observable only in name.

A zero injection gives one voltage from its neighbours'. If that one hangs on the weakest of the
bus's branches, their errors are multiplied by the ratio of the admittances, and a chain of such
buses multiplies them again. So the plan's own sigmas are found at the network's power flow, and the
least certain voltage gets a PMU until all are usable.
"""

import numpy as np

from gridlens._analysis.placement import devices as dev
from gridlens._analysis.placement.study import Study
from gridlens._arrays import Flags, Floats, Ints
from gridlens._errors import ConvergenceError, shortlist, warn
from gridlens._network.sites import PLACE_COLUMNS, Sites

_USABLE_SIGMA_PU = 0.05 / 3  # of a phasor: three sigma are within the usual band of voltage
_LEAST_SHARE = 0.1  # of a voltage's variance, that a PMU elsewhere must remove


def reinforced(sites: Sites, chosen: Ints, allowed: Ints) -> Ints:
    """The buses `chosen`, and those of `allowed` that make the estimate usable."""
    circuit = sites.circuit
    rows = dev.pmus(sites, np.union1d(chosen, allowed)).drop_duplicates(["kind", *PLACE_COLUMNS])
    try:
        study = Study(circuit, dev.plan_of("pmu", [rows]), np.ones(len(rows), dtype=bool))
        chosen, sigmas = _add_pmus(study, rows["bus"].to_numpy(), circuit.node_bus, chosen)
    except (ConvergenceError, RuntimeError) as error:  # the core's, for a singular matrix
        warn(f"these PMUs make the network observable, but their accuracy is not checked: {error}")
        return chosen
    if poor := study.nodes[sigmas > _USABLE_SIGMA_PU].tolist():
        warn(
            f"the voltage at bus {shortlist(circuit.buses_of(poor))} has a sigma of up to "
            f"{sigmas.max():.2g} pu. Allow a PMU there, or add forecasts."
        )
    return chosen


def _add_pmus(study: Study, row_bus: Ints, node_bus: Ints, chosen: Ints) -> tuple[Ints, Floats]:
    """The buses with a PMU in the end, and the sigma that each of the study's nodes is left."""
    out_of_reach = np.zeros(len(study.nodes), dtype=bool)
    while True:
        active = np.isin(row_bus, chosen)
        sigmas = np.sqrt(study.variances(active)[2])
        worst = int(np.where(out_of_reach, 0, sigmas).argmax())
        if out_of_reach[worst] or sigmas[worst] <= _USABLE_SIGMA_PU:
            return chosen, sigmas
        node = study.nodes[worst]
        if node_bus[node] in row_bus[~active]:
            chosen = np.union1d(chosen, node_bus[node])
        elif (shares := _shares_removed(study, active, node)).max() > _LEAST_SHARE:
            chosen = np.union1d(chosen, row_bus[shares.argmax()])
        else:
            out_of_reach[worst] = True


def _shares_removed(study: Study, active: Flags, node: int) -> Floats:
    """How much of a voltage's variance each row would remove if it were read too."""
    removed, variance = np.zeros(len(active)), 0.0
    with study.linearized(active) as model:
        for axis in (1, 1j):
            weights = np.where(np.arange(study.node_count) == node, axis, 0j)
            with_nodes, with_rows, _ = model.respond(None, weights)
            variance += (with_nodes[node] / axis).real
            removed += with_rows[: len(active)] ** 2
        spread = model.estimate_variances()[: len(active)] + study.sigmas**2
    with np.errstate(all="ignore"):
        return np.where(active, 0, np.nan_to_num(removed / spread / variance, posinf=0))
