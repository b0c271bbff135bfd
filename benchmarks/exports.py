"""Prints how fast a month of smart meters is read, and how well a day of exports is tracked.

python -m benchmarks.exports month --meters 5000 500
python -m benchmarks.exports days --seeds 3      # needs ../shared/reference and ../shared/feeders
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import gridlens as gl
from benchmarks.tracking_errors import print_row
from tests.exports import reference

CHANNELS = {"kWh Delivered": "e_kwh", "kvarh Delivered": "e_kvarh", "Avg Volts": "vm_v"}


def write_month(folder, count, by_time):
    """30 days of P, Q and volts each 15 minutes, with 1% of the reads lost."""
    rng = np.random.default_rng(0)
    meters = np.array([f"{10400000 + 7 * k:010d}" for k in range(count)])
    times = pd.date_range("2025-06-01 00:15", periods=2880, freq="15min").strftime("%m/%d/%Y %H:%M")
    with (folder / "ami.csv").open("w") as file:
        for k, part in enumerate(np.array_split(times if by_time else meters, 20)):
            keys = [part, meters] if by_time else [part, times]
            rows = pd.MultiIndex.from_product(keys).reorder_levels([1, 0] if by_time else [0, 1])
            rows = rows[rng.random(len(rows)) > 0.01].set_names(["Meter ID", "Interval End"])
            energy = rng.gamma(2, 0.2, len(rows))
            columns = (
                energy.round(3),
                (0.3 * energy).round(3),
                rng.normal(230, 3, len(rows)).round(1),
            )
            pd.DataFrame(dict(zip(CHANNELS, columns, strict=True)), rows).to_csv(file, header=not k)
    rows = [(m, name, kind, f"load.{m}", 0.6) for m in meters for name, kind in CHANNELS.items()]
    names = ["meter", "column", "kind", "element", "accuracy_percent"]
    pd.DataFrame(rows, columns=names).to_csv(folder / "map.csv", index=False)


def street(folder):
    net = gl.Network("street")
    net.add_bus("street", kv=0.4)
    net.add_source("grid", "street")
    for k, meter in enumerate(pd.read_csv(folder / "map.csv", dtype=str)["meter"].unique()):
        net.add_load(meter, "street", p_kw=2, q_kvar=0.5, phases="abc"[k % 3])
    return net


def timed(folder, options):
    """Seconds, the process's peak in GB, and the values read. With no options it is pandas."""
    warnings.simplefilter("error", gl.GridlensWarning)  # nothing may be passed over
    net, start = street(folder), time.perf_counter()
    if options is None:
        count = 3 * len(pd.read_csv(folder / "ami.csv"))
    else:
        read = gl.read_measurements(
            folder / "ami.csv", net, meter_map=folder / "map.csv", **options
        )
        count = len(read)
    seconds = time.perf_counter() - start
    return seconds, peak_gb(), count


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def alone(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def month(args):
    cases = {
        "as it is": {},
        "to hours, in a zone": {"interval": "1h", "time_zone": "Europe/Lisbon"},
    }
    print("| meters | read | rows | pandas, s | gridlens, s | ratio | peak, GB |")
    print("|---" * 7 + "|")
    for count in args.meters:
        with tempfile.TemporaryDirectory() as name:
            alone(write_month, folder := Path(name), count, args.by_time)
            runs = [[alone(timed, folder, o) for o in (None, *cases.values())] for _ in range(3)]
        peer, *ours = np.median(runs, axis=0)
        for case, (seconds, peak, rows) in zip(cases, ours, strict=True):
            figures = (f"{number:.2f}" for number in (peer[0], seconds, seconds / peer[0], peak))
            print_row(f"{count:,}", case, f"{rows:,.0f}", *figures)


def days(args):
    print("| seed | mean error, pu | worst, pu |\n|---|---|---|")
    for seed in range(args.first_seed, args.first_seed + args.seeds):
        with tempfile.TemporaryDirectory() as name:
            reference.write_day(Path(name), seed)
            errors = reference.voltage_errors(Path(name))
        print_row(seed, f"{errors.mean():.5f}", f"{errors.max():.4f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("month")
    command.add_argument("--meters", type=int, nargs="+", default=[5000, 500])
    command.add_argument("--by-time", action="store_true", help="rows in order of time, not meter")
    command.set_defaults(run=month)
    command = commands.add_parser("days")
    command.add_argument("--seeds", type=int, default=3)
    command.add_argument("--first-seed", type=int, default=0)
    command.set_defaults(run=days)
    args = parser.parse_args()
    warnings.simplefilter("ignore", gl.GridlensWarning)
    args.run(args)


if __name__ == "__main__":
    main()
