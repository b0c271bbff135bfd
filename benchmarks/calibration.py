"""Prints how well and how fast `gl.calibrate` does. It needs the folders of ../shared.

python -m benchmarks.calibration campus           # real telemetry, with each meter withheld
python -m benchmarks.calibration planted LV ckt5  # beside phases by voltage correlation
python -m benchmarks.calibration right --seeds 20
python -m benchmarks.calibration intervals
python -m benchmarks.calibration speed
"""

import argparse
import tempfile
import time
import warnings

import numpy as np
import pandas as pd

import gridlens as gl
from benchmarks.exports import alone, peak_gb
from benchmarks.tracking_errors import print_row
from tests.calibration import campus
from tests.calibration.reference import MASTERS, WRONG, field_case, found, standard_errors
from tests.calibration.village import readings, village


def print_head(*names):
    print_row(*names)
    print("|---" * len(names) + "|")


def withheld_meters(args):
    print("Network and telemetry: M. Deakin et al., Keele University's campus, under CC BY 4.0.")
    net, days = campus.network(), sorted(x.name for x in (campus.FOLDER / "telemetry").iterdir())
    tables = {day: campus.readings(day) for day in days}
    print_head("calibrated on", "tried on", "median, %", "worst, %", "held", "doubtful", "meters")
    for day in ["nothing"] * args.recorded + days:
        calibration = gl.calibrate(net, tables[day]) if day in tables else None
        for other in sorted(tables.keys() - {day}):
            table = tables[other] if calibration is None else calibration.correct(tables[other])
            table = campus.every(table, args.every)
            model = net if calibration is None else calibration.network
            rows = campus.withheld(model, table, campus.low_voltage_meters(table))
            errors = (f"{x:.3f}" for x in (rows["error"].median(), rows["error"].max()))
            shares = (f"{rows[name].mean():.1%}" for name in ("held", "doubtful"))
            print_row(day, other, *errors, *shares, len(rows))


def customer_phases(net, loads, head):
    """Which of the `head`'s three voltmeters is nearest in angle to each load."""
    plan = pd.concat([head, pd.DataFrame({"element": loads})]).assign(kind="va_deg", sigma=1.0)
    angles = gl.simulate(gl.power_flow(net), plan, noise=False)["value"].to_numpy()
    return np.cos(np.radians(angles[3:, None] - angles[:3])).argmax(axis=1)


def by_correlation(volts, labels):
    """Spherical k-means from the recorded phases, without what all voltages have in common."""
    volts = volts / volts.mean(axis=0)
    common = np.column_stack([np.ones(len(volts)), volts.mean(axis=1)])
    volts = volts - common @ np.linalg.lstsq(common, volts)[0]
    volts /= np.linalg.norm(volts, axis=0)
    for _ in range(30):
        centres = volts @ np.eye(3)[labels]
        labels = (volts.T @ (centres / np.linalg.norm(centres, axis=0))).argmax(axis=1)
    return labels


def customers_on_wrong_phases(case, calibration):
    """As recorded, by correlation, and as calibrated."""
    rows = case.readings.query("kind == 'vm_v'")
    at_load = rows["element"].str.startswith("load.")
    volts = rows[at_load].pivot(index="time", columns="element", values="value")
    head = rows.loc[~at_load, ["element", "terminal", "phase"]].drop_duplicates()
    true, recorded, calibrated = (
        customer_phases(net, volts.columns, head)
        for net in (gl.read_network(case.folder / "true.dss"), case.net, calibration.network)
    )
    answers = recorded, by_correlation(volts.to_numpy(), recorded), calibrated
    return [np.count_nonzero(phases != true) for phases in answers]


def planted(args):
    print_head(
        *("feeder", "seed", "phases wrong", "missed", "spoilt", "others named", "others false"),
        *("customers wrong: recorded", "by correlation", "calibrated", "flow before, V", "after"),
    )
    errors = []
    for feeder in args.feeders:
        for seed in range(args.first_seed, args.first_seed + args.seeds):
            case = field_case(args.cases, feeder, seed, **WRONG.get(feeder, WRONG["LV"]))
            calibration = gl.calibrate(case.net, case.readings)
            missed, spoilt = case.phase_errors(found(calibration, "phase"))
            true, named = case.other_faults(calibration)
            print_row(
                *(feeder, seed, len(case.planted("phase")), len(missed), len(spoilt)),
                *(f"{len(true & named)} of {len(true)}", len(named - true)),
                *customers_on_wrong_phases(case, calibration),
                *(f"{case.flow_error(net):.3f}" for net in (case.net, calibration.network)),
            )
            errors.append(standard_errors(calibration, case.true_values()))
    print_coverage(errors)


def print_coverage(errors):
    held = pd.concat(errors).abs() <= 1.96
    for fault, rows in [*held.groupby(level=0), ("all", held)]:
        print(f"{fault}: {rows.mean():.1%} of {len(rows)} intervals hold the truth")


def intervals(args):
    """Of a tap, a line and a voltmeter that are far off. Each voltmeter has a constant error."""
    errors = []
    for seed in range(args.seeds):
        rng = np.random.default_rng(seed)
        tap, main = int(rng.choice([-4, -2, 2, 4])), rng.uniform(1.6, 2.5)
        meas, _ = readings(village(tap, main), seed)
        gains = pd.Series(1.0, meas.loc[meas["kind"] == "vm_v", "id"].unique())
        gains += rng.normal(0, 0.001, len(gains))
        gains[meter := f"load.home{rng.integers(12)} vm_v"] += rng.uniform(0.01, 0.04)
        meas["value"] *= meas["id"].map(gains).fillna(1)
        truth = {"transformer.t1": 1 + 0.00625 * tap, "line.span0": main, meter: gains[meter]}
        errors.append(standard_errors(gl.calibrate(village(), meas), truth))
    print_coverage(errors)


def right(args):
    print_head("feeder", "seeds", "findings")
    for feeder in args.feeders:
        seeds = range(args.first_seed, args.first_seed + args.seeds)
        cases = (field_case(args.cases, feeder, seed) for seed in seeds)
        print_row(
            feeder, len(seeds), sum(len(gl.calibrate(c.net, c.readings).findings) for c in cases)
        )


def timed_calibration(root, days):
    """Seconds, and the peak in GB of a process that holds the table as a DataFrame."""
    case = field_case(root, "ckt5", 0, days, **WRONG["ckt5"])
    net, meas, start = case.net, case.readings, time.perf_counter()
    gl.calibrate(net, meas)
    seconds = time.perf_counter() - start
    return seconds, peak_gb()


def timed_batches(root, days):
    """Of the same snapshots on the true network: with the table's sigmas, and with fixed ones."""
    warnings.simplefilter("ignore", gl.GridlensWarning)  # of the voltmeters' constant errors
    case = field_case(root, "ckt5", 0, days, **WRONG["ckt5"])
    meas = case.readings
    values, sigmas = (meas[x].to_numpy().reshape(96 * days, -1) for x in ("value", "sigma"))
    first = meas.iloc[: values.shape[1]].drop(columns="time")
    first = first.assign(sigma=np.sqrt(np.mean(sigmas**2, axis=0)))
    estimator, seconds = gl.Estimator(gl.read_network(case.folder / "true.dss"), first), []
    for options in ({"sigmas": sigmas}, {}):
        start = time.perf_counter()
        assert estimator.solve_batch(values, **options).converged.all()
        seconds.append(time.perf_counter() - start)
    return seconds


def speed(args):
    print_head("days", "s", "peak, GB", "batch, s", "ratio", "with fixed sigmas, s", "ratio")
    for days in args.days:
        runs = [
            [x for f in (timed_calibration, timed_batches) for x in alone(f, args.cases, days)]
            for _ in range(3)
        ]
        seconds, peak, own, fixed = np.median(runs, axis=0)
        figures = seconds, peak, own, seconds / own, fixed, seconds / fixed
        print_row(days, *(f"{x:.2f}" for x in figures))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", help="a folder that keeps the generated cases between runs")
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("campus")
    command.add_argument("--every", type=int, default=20, help="the step between tried snapshots")
    command.add_argument("--recorded", action="store_true", help="also with no calibration")
    command.set_defaults(run=withheld_meters)
    for run in (planted, right):
        command = commands.add_parser(run.__name__)
        command.add_argument("feeders", nargs="*", default=["LV"], help=", ".join(MASTERS))
        command.add_argument("--seeds", type=int, default=5)
        command.add_argument("--first-seed", type=int, default=0)
        command.set_defaults(run=run)
    command = commands.add_parser("intervals")
    command.add_argument("--seeds", type=int, default=100)
    command.set_defaults(run=intervals)
    command = commands.add_parser("speed")
    command.add_argument("--days", type=int, nargs="+", default=[3, 7, 14])
    command.set_defaults(run=speed)
    args = parser.parse_args()
    warnings.simplefilter("ignore", gl.GridlensWarning)
    with tempfile.TemporaryDirectory() as folder:
        args.cases = args.cases or folder
        args.run(args)


if __name__ == "__main__":
    main()
