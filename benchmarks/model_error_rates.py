"""Prints what a diagnosis says of networks that differ from their records.

python -m benchmarks.model_error_rates 13 34 37 123 LV case118 --feeders FOLDER

The truth is OpenDSS's on the feeders and PYPOWER's on the grid. Plan `ami` reads P, Q and |V| at
every load. `thin` has forecasts and a fifth of the voltmeters, or in the grid a third of the flows
and a fifth of the voltmeters. The errors are all lines 20% longer (`z20`), one line 2.5 times as
long (`cable`), an unrecorded load of 5% of a feeder or 1% of the grid (`theft`), sigmas a third of
the noise, a reversed meter (`ct`), and a tenth of the loads on the wrong phase. IEEE 37 has no
earth, so its theft, from phase to earth, is an earth fault, whose place is seldom found.

Each figure counts runs. The cause is named, or else grouped in `ambiguous`. Blamed means that a
good meter, tap or switch was named, and misplaced that a load or impedance was named with the cause
in no group. Worse means that the largest voltage error is over the plain estimate's by a quarter
plus 0.0005 pu.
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
