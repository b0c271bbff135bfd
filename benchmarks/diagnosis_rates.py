"""Prints how often each test names planted errors, and how often it accuses a clean table.

python -m benchmarks.diagnosis_rates ieee30 case141 IEEE123Master.dss case1354pegase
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
