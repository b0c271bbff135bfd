"""Prints how often a wrong status is named, and how often a clean table has a switch accused.

python -m benchmarks.topology_rates ieee30_substation IEEE123Switches.dss

Each switch is made wrong in two ways: its report is reversed, or it moves unreported. That is
detectable if readings with no noise leave an objective of 36, or no estimate, and then gets five
noisy runs. Identified means that `wrong_switches` is that switch alone, and ambiguous that it is in
a group: with no meters on switches, a bay that is reported cut off could be fed from either side.
"""

import argparse

import gridlens as gl
from tests.diagnosis.flips import FlipStudy
from tests.diagnosis.studies import network

PLANS = {
    "full": (gl.plans.full, True),
    "scada": (gl.plans.scada, True),
    "full, less switches": (gl.plans.full, False),
    "hybrid": (gl.plans.hybrid, False),
}
OUTCOMES = ["identified", "ambiguous", "missed", "wrong", "failed"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="+", help="built-in cases or files")
    parser.add_argument("--runs", type=int, default=5, help="of each flip")
    parser.add_argument("--clean", type=int, default=100, help="runs with no error")
    args = parser.parse_args()
    heads = ["network", "plan", *OUTCOMES, "clean runs accused", "undetectable"]
    print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    for net in map(network, args.networks):
        for title, (plan, switch_meters) in PLANS.items():
            study = FlipStudy(net, plan, switch_meters=switch_meters)
            found = study.outcomes(args.runs)
            cells = [net.name, title, *(str(len(found[outcome])) for outcome in OUTCOMES)]
            cells.append(f"{study.false_accusations(args.clean)} of {args.clean}")
            cells.append(", ".join(f"{name} ({kind})" for kind, name in found["undetectable"]))
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
