"""Every network of pandapower and SimBench, against its own power flow.

    python -m benchmarks.pandapower_networks [--every] [FAMILY ...]

It prints each family's largest error of a complex voltage.
"""

import argparse
import inspect
import logging
import warnings
from collections import defaultdict
from contextlib import suppress
from functools import partial
from itertools import product

import numpy as np
import pandapower as pp
import simbench
from pandapower import networks

import gridlens as gl
from tests.peers import pandapower_examples as peer

TOLERANCE = 1e-6
VARIANTS = {
    "create_cigre_network_mv": {"with_der": [False, "pv_wind", "all"]},
    "mv_oberrhein": {"scenario": ["load", "generation"], "include_substations": [False, True]},
    "lv_schutterwald": {"include_heat_pumps": [False, True]},
    "ieee_european_lv_asymmetric": {"scenario": ["on_peak_566", "off_peak_1", "off_peak_1440"]},
    "create_synthetic_voltage_control_lv_network": {
        "network_class": ["rural_1", "rural_2", "village_1", "village_2", "suburb_1"]
    },
    "create_dickert_lv_network": {
        "feeders_range": ["short", "middle", "long"],
        "linetype": ["cable", "C&OHL"],
        "customer": ["single", "multiple"],
        "case": ["good", "average", "worse"],
    },
}


def pandapower_networks():
    """Each function of `pandapower.networks` that needs no argument, by its module."""
    for name, make in inspect.getmembers(networks, inspect.isfunction):
        arguments = inspect.signature(make).parameters.values()
        needs = any(a.default is a.empty and a.kind != a.VAR_KEYWORD for a in arguments)
        if needs or not make.__module__.startswith("pandapower.networks."):
            continue
        variants = VARIANTS.get(name, {})
        for values in product(*variants.values()):
            made = partial(make, **dict(zip(variants, values, strict=True)))
            yield make.__module__.rpartition(".")[2], " ".join([name, *map(str, values)]), made


def simbench_networks(every):
    """By voltage levels. Of the grids that join a level to one below, the first for each grid."""
    seen = set()
    for code in simbench.collect_all_simbench_codes():
        _, levels, kind, below, *rest = code.split("-")
        key = levels, kind, below == "all", *rest
        if every or key not in seen:
            seen.add(key)
            yield f"simbench_{levels}", code, partial(simbench.get_simbench_net, code)


def error_of(net):
    network = gl.read_network(net)
    flow = gl.power_flow(network)
    if network.balanced:
        theirs = peer.voltages(net.res_bus.loc[net.bus.index])
        return np.abs(flow.voltage[: len(theirs)] - theirs).max()
    net.sn_mva = 0.01  # runpp_3ph stops at a mismatch of 3e-8 of this
    phases = flow.buses.phase.isin(["a", "b", "c"]).to_numpy()
    return np.abs(flow.voltage[phases] - peer.phase_voltages(net).ravel()).max()


def solved_by_pandapower(make):
    """None where there is no such variant, or pandapower has no solution."""
    try:
        net = make()
    except (ValueError, KeyError):
        return None
    for tolerance in (1e-9, 1e-8, 1e-7):  # rounding keeps the largest from the finest
        with suppress(pp.LoadflowNotConverged):
            pp.runpp(net, tolerance_mva=tolerance, max_iteration=20, numba=False)
            return net
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("families", nargs="*", help="starts of names, such as cigre or simbench_MV")
    parser.add_argument("--every", action="store_true", help="all of SimBench's 246 codes")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    errors = defaultdict(dict)
    for family, name, make in [*pandapower_networks(), *simbench_networks(args.every)]:
        if args.families and not family.startswith(tuple(args.families)):
            continue
        if (net := solved_by_pandapower(make)) is None:
            print(f"passed over: {name}", flush=True)
            continue
        try:
            errors[family][name] = error_of(net)
        except gl.GridlensError as error:
            errors[family][name] = np.inf
            print(error)
        print(f"{name}: {errors[family][name]:.0e}", flush=True)
    print("| family | networks | largest error, pu | in |\n|---|---|---|---|")
    for family, found in errors.items():
        worst = max(found, key=found.get)
        print(f"| {family} | {len(found)} | {found[worst]:.0e} | {worst} |")
    raise SystemExit(not all(e < TOLERANCE for found in errors.values() for e in found.values()))


if __name__ == "__main__":
    main()
