"""Prints how often each test names planted errors, and how often it accuses a clean table.

python -m benchmarks.diagnosis_rates ieee30 case141 IEEE123Master.dss case1354pegase

Each network has `plans.full`, and 40 seeded runs of each pattern of 20-sigma errors: one to five
scattered at random, two to five on neighbouring readings with random signs, and two to five on the
most correlated readings with consistent signs, which hide each other.

An error is identifiable if, without noise, every set of as many readings that lacks it leaves at
least 36 of the objective. The sets are drawn from the 20 most plausible readings and the likeliest
unmetered load. The patterns' columns are shares of the identifiable errors. Flagged is the share of
all errors that were named or put in an ambiguous group. Good readings that are named are counted
over all runs, identifiable or not.
"""

import argparse
from collections import Counter

from tests.diagnosis.studies import PATTERNS, Study


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="+", help="built-in or MATPOWER cases, or files")
    parser.add_argument("--runs", type=int, default=40, help="of each pattern")
    parser.add_argument("--clean", type=int, default=150, help="runs with no error")
    args = parser.parse_args()
    heads = ["identifiable", *PATTERNS, "all", "flagged", "good named", "clean runs accused"]
    print(f"| network | test | {' | '.join(heads)} |\n{'|---' * (len(heads) + 2)}|")
    for name in args.networks:
        study = Study(name)
        for test in ("geometric", "residual"):
            counts = [study.count(pattern, args.runs, test=test) for pattern in PATTERNS]
            total = sum(counts, Counter())
            cells = [
                study.net.name,
                test,
                f"{total['identifiable']} of {total['planted']}",
                *(f"{c['named'] / c['identifiable']:.1%}" for c in [*counts, total]),
                f"{total['flagged'] / total['planted']:.1%}",
                str(total["good_named"]),
                f"{study.false_accusations(args.clean, test=test)} of {args.clean}",
            ]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
