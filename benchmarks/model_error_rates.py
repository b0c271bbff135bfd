"""Prints what a diagnosis says of networks that differ from their records.

python -m benchmarks.model_error_rates 13 34 37 123 LV case118 --feeders FOLDER
"""

import argparse
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

from tests.diagnosis.wrong_models import ERRORS, FEEDERS, Feeder, Grid, outcome

COUNTS = ["runs", "detected", "named", "grouped", "blamed", "misplaced", "worse"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="+", help=f"{', '.join(FEEDERS)} or MATPOWER cases")
    parser.add_argument("--feeders", type=Path, help="the folder of IEEE's circuits")
    parser.add_argument("--errors", nargs="+", choices=ERRORS, default=ERRORS)
    parser.add_argument("--runs", type=int, default=4, help="of each error on each network")
    parser.add_argument("--seed", type=int, default=100, help="the first")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        studies = [
            Feeder(name, args.feeders, Path(scratch)) if name in FEEDERS else Grid(name)
            for name in args.networks
        ]
        print(f"| error | plan | {' | '.join(COUNTS)} |\n{'|---' * (len(COUNTS) + 2)}|")
        for error in args.errors:
            totals = defaultdict(Counter)
            for study in studies:
                for seed in range(args.seed, args.seed + args.runs):
                    for plan, case in study.cases(error, seed).items():
                        where = "grid" if isinstance(study, Grid) else "feeder"
                        totals[f"{where}, {plan}"].update(outcome(study.net, case))
            for plan, total in totals.items():
                cells = [error, plan, *(str(int(total[count])) for count in COUNTS)]
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
