"""How often a violation is real, by its probability: the table of docs/guides/reports.md."""

import argparse
import tempfile
from pathlib import Path

from tests.conftest import SHARED
from tests.violations.trials import share_real, trials

FEEDERS = {"13": "13Bus/IEEE13Nodeckt.dss", "123": "123Bus/IEEE123Master.dss"}
BANDS = (0.05, 0.2), (0.2, 0.4), (0.4, 0.6), (0.6, 0.8), (0.8, 0.95), (0.95, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--feeders", type=Path, default=SHARED / "feeders")
    args = parser.parse_args()
    print("each cell: the mean probability given, the share that was real, and the runs")
    for name, master in FEEDERS.items():
        for metered in (True, False):
            with tempfile.TemporaryDirectory() as folder:
                rows = trials(
                    args.feeders / master, Path(folder), range(args.runs), metered=metered
                )
            for kind, own in rows.groupby("kind"):
                cells = ("{:4.0%} {:4.0%} {:4}".format(*share_real(own, *band)) for band in BANDS)
                label = f"IEEE {name}, {'metered' if metered else 'ratings'}, {kind}"
                print(f"{label:32}", *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
