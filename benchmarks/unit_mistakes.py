"""How often a wrong unit or sign is named, and how often one is named that is not there.

python -m benchmarks.unit_mistakes campus31 ieee30 ../shared/feeders/13Bus/IEEE13Nodeckt.dss
"""

import argparse
from collections import Counter

import numpy as np

import gridlens as gl
from tests.units import studies


def run(name: str, plan: str, seed: int, runs: int, counts: Counter[str]) -> None:
    def said(table: object) -> str:
        return studies.said(
            gl.estimate, net, table, unmetered=studies.UNMETERED.get(plan, "unknown")
        )

    rng = np.random.default_rng(seed)
    net, table = studies.readings(name, plan, seed, level=rng.uniform(0.3, 1))
    if "do not determine the voltage" in said(table):
        return
    for mistake, (_, _, wanted) in studies.MISTAKES.items():
        for with_sigmas in (True, False)[: 1 if "sign" in mistake else 2]:
            if (wrong := studies.spoiled(net, table, mistake, with_sigmas)) is not None:
                cause = studies.cause_in(text := said(wrong))
                outcome = "named" if wanted in cause else "misnamed" if cause else "not named"
                counts[outcome := outcome if text else "no warning"] += 1
                if outcome != "named":
                    print(
                        f"{name} {plan}, {mistake}, {with_sigmas=}: {outcome} {cause or text:.110}"
                    )
    for errors in [0, *rng.choice([1, 1, 2], runs)]:
        cause = studies.cause_in(said(studies.with_gross_errors(table, rng, errors)))
        counts[f"{'gross errors' if errors else 'clean'}, {'a' if cause else 'no'} cause"] += 1
        if cause:
            print(f"{name} {plan}, {errors} gross errors:{cause}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="+")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=20, help="tables with gross errors, by plan")
    args, counts = parser.parse_args(), Counter[str]()
    for name in args.networks:
        for number, plan in enumerate(studies.PLANS):
            run(name, plan, len(studies.PLANS) * args.seed + number, args.runs, counts)
    print(*(f"{name}: {count}" for name, count in sorted(counts.items())), sep="\n")


if __name__ == "__main__":
    main()
