"""Prints how well a default Tracker's sigmas and warnings hold. It needs ../shared/campaigns.

python -m benchmarks.tracking_errors households --step 10 --seeds 3
python -m benchmarks.tracking_errors model-errors 13 34 37 123 LV --runs 20
"""

import argparse
import warnings

import pandas as pd

import gridlens as gl
from tests.tracking import campaigns


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def households(args):
    feeder, net = campaigns.open_feeder("LV")
    print("| homes metered | seed | snapshots | intervals hold | warned | silent beyond 6 sigma |")
    print("|---" * 6 + "|")
    for share in (0, 0.2):
        for seed in range(args.first_seed, args.first_seed + args.seeds):
            day = campaigns.households(feeder, net, range(0, 1440, args.step), seed, share)
            silent = (day["sigmas"] > 6) & ~day["warned"]
            cells = f"{share:.0%}", seed, len(day), f"{day['held'].mean():.1%}"
            print_row(*cells, day["warned"].sum(), silent.sum())


def model_errors(args):
    rows = []
    for name in args.feeders:
        feeder, net = campaigns.open_feeder(name)
        for error in args.errors:
            for seed in range(args.first_seed, args.first_seed + args.runs):
                try:
                    table = campaigns.model_error(feeder, error, seed)
                except (ValueError, AssertionError):  # no such error here, or no power flow
                    continue
                try:
                    score = campaigns.Score.of(gl.Tracker(net).update(table), feeder.vm)
                except gl.GridlensError:
                    rows.append({"error": error, "failed": True})
                    continue
                far = score.sigmas > 6 and score.error_pu > 0.02
                if silent := far and not score.warned:
                    print(f"silent: feeder {name}, {error}, seed {seed}: {score}", flush=True)
                rows.append({"error": error, "warned": score.warned, "far": far, "silent": silent})
    columns = ["failed", "warned", "far", "silent"]
    print("| error | runs | no estimate | warned | far off | far off and silent |")
    print("|---" * 6 + "|")
    for error, runs in pd.DataFrame(rows, columns=["error", *columns]).groupby("error", sort=False):
        print_row(error, len(runs), *runs[columns].eq(True).sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    homes, models = commands.add_parser("households"), commands.add_parser("model-errors")
    homes.add_argument("--step", type=int, default=10, help="minutes between snapshots")
    homes.add_argument("--seeds", type=int, default=3, help="days, each with its own meters")
    models.add_argument("feeders", nargs="+", help="of 13, 34, 37, 123, LV and ckt5")
    models.add_argument("--runs", type=int, default=20, help="of each error on each feeder")
    models.add_argument("--errors", nargs="+", choices=campaigns.ERRORS, default=campaigns.ERRORS)
    for command, run in ((homes, households), (models, model_errors)):
        command.add_argument("--first-seed", type=int, default=0)
        command.set_defaults(run=run)
    args = parser.parse_args()
    warnings.simplefilter("ignore", gl.GridlensWarning)
    try:
        args.run(args)
    except FileNotFoundError as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
