"""Track a simulated day on a built-in feeder, and compare the estimates with the truth."""

import argparse

import numpy as np
import pandas as pd

from gridlens import cases, plans, profiles
from gridlens._cli import arguments
from gridlens._cli.saving import Output
from gridlens._cli.terminal import Status, say, show_series, without_warnings
from gridlens._estimation.tracking.series import Series
from gridlens._estimation.tracking.tracker import track
from gridlens._report.highlights import Listing, listing
from gridlens._simulation.flow_series import FlowSeries, power_flow_series
from gridlens._simulation.simulator import simulate

EXAMPLES = ["gridlens demo", "gridlens demo --seed 3 --out demo"]

_CASE = "campus31"
_METERED = ["19", "20", "21", "27", "30"]
_SPREAD = 0.2
_ROWS = 8


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_output(parser)
    arguments.add_seed(parser)


def run(args: argparse.Namespace, output: Output) -> Status:
    network = cases.load(_CASE)
    truth = power_flow_series(network, profiles.loads(network, spread=_SPREAD, seed=args.seed))
    readings = simulate(truth, plans.hybrid(network, _METERED, forecasts=False), args.seed)
    with without_warnings():
        series = track(network, readings)
    listings = _comparison(series, truth), _errors(series, truth)
    check = output.save_series(series, *listings, measurements=readings, truth=truth)
    say(
        f"A simulated day on {_CASE}: a PMU at the source, and smart meters at {len(_METERED)} "
        f"buses. The other loads\nhave no meter, and each strays up to {_SPREAD:.0%} from the "
        "daily curve.\n"
    )
    return show_series(series, check, *listings)


def _comparison(series: Series, truth: FlowSeries) -> Listing:
    buses = series.buses.assign(true_vm_pu=truth.buses["vm_pu"], true_p_kw=truth.buses["p_kw"])
    weakest = buses.iloc[int(buses["true_vm_pu"].argmin())]
    rows = buses[(buses["bus"] == weakest["bus"]) & (buses["phase"] == weakest["phase"])]
    rows = rows.iloc[:: len(rows) // _ROWS]
    title = f"Estimate and truth at the weakest point: bus {weakest['bus']} {weakest['phase']}"
    formats = {"time": "%H:%M", "vm_pu": ".4f", "true_vm_pu": ".4f"}
    return listing(title, rows, formats | {"p_kw": "z,.1f", "true_p_kw": "z,.1f"})


def _errors(series: Series, truth: FlowSeries) -> Listing:
    true = truth.loads
    power = series.loads["p_kw"] / true["p_kw"]
    metered = true["element"].isin([f"load.{bus}" for bus in _METERED])
    ratios = {
        "voltage": series.buses["vm_pu"] / truth.buses["vm_pu"],
        "P of metered loads": power[metered],
        "P of unmetered loads": power[true["element"].str.startswith("load.") & ~metered],
    }
    errors = {name: 100 * np.abs(ratio - 1) for name, ratio in ratios.items()}
    rows = pd.DataFrame(
        [(name, error.mean(), error.max()) for name, error in errors.items()],
        columns=["quantity", "mean_percent", "worst_percent"],
    )
    formats = {"quantity": "", "mean_percent": ".3f", "worst_percent": ".3f"}
    return listing("Errors over the day", rows, formats)
