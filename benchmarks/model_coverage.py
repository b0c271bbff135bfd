"""Prints how often 95% intervals hold the truth when ratios and lengths are off.

python -m benchmarks.model_coverage 13 123 --feeders FOLDER
"""

import argparse
import tempfile
from pathlib import Path

from tests.analysis.coverage import coverage
from tests.diagnosis.wrong_models import FEEDERS, Feeder


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="+", choices=FEEDERS)
    parser.add_argument("--feeders", type=Path, required=True, help="the folder of IEEE's circuits")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    for name in args.networks:
        with tempfile.TemporaryDirectory() as scratch:
            held = coverage(Feeder(name, args.feeders, Path(scratch)), args.runs, args.seed)
        print(held.T.rename_axis(f"{name}, model").to_string(float_format="{:.1%}".format))


if __name__ == "__main__":
    main()
