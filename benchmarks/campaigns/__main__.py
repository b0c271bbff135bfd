"""Estimates on thin metering, judged against the truth: the table of docs/theory/accuracy.md."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.campaigns import feeders, grids, running, tables
from tests.peers import matpower

# The default cases, and how many seeds each gets for every plan.
SEEDS = {"case57": 20, "case118": 20, "case300": 20, "case1354pegase": 10, "case2869pegase": 8}
SEEDS |= {"13": 8, "34": 8, "37": 8, "123": 8, "LV": 4, "ckt5": 3, "8500": 3}
_OTHER_CASES_SEEDS = 4
_FEEDER_PLANS = [*feeders.PLANS, *feeders.COMBINED]
_PLANS = [*grids.PLANS, *_FEEDER_PLANS]


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.campaigns", description=__doc__)
    add = parser.add_argument
    text = f"any of {', '.join(SEEDS)}, which are the default, or another of MATPOWER's"
    add("--cases", nargs="+", default=list(SEEDS), metavar="CASE", help=text)
    text = f"any of {', '.join(_PLANS)} (default all)"
    add("--plans", nargs="+", default=_PLANS, choices=_PLANS, metavar="PLAN", help=text)
    add("--first-seed", type=int, default=0, metavar="N", help="(default 0)")
    add("--seeds", type=int, metavar="N", help="for each case and plan (default by its size)")
    add("--no-peers", action="store_true", help="leave out power-grid-model and pandapower")
    add("--workers", type=int, default=1, metavar="N", help="processes (default 1)")
    args = parser.parse_args(arguments)
    if unknown := set(args.cases) - {*feeders.FEEDERS, *matpower.CASES}:
        parser.error(f"there is no case {', '.join(sorted(unknown))}")
    if args.first_seed < 0 or args.workers < 1 or (args.seeds is not None and args.seeds < 1):
        parser.error("seeds start from 0, and there must be at least one seed and one worker")
    return args


def _tasks(args: argparse.Namespace, scratch: Path) -> list[running.Task]:
    tasks = []
    for case in dict.fromkeys(args.cases):
        is_feeder = case in feeders.FEEDERS
        if is_feeder and not running.PUBLIC_FEEDERS.is_dir():
            print(f"skipping feeder {case}: there is no {running.PUBLIC_FEEDERS}", file=sys.stderr)
            continue
        count = args.seeds or SEEDS.get(case, _OTHER_CASES_SEEDS)
        seeds = range(args.first_seed, args.first_seed + count)
        for plan in [p for p in (_FEEDER_PLANS if is_feeder else grids.PLANS) if p in args.plans]:
            if (case, plan) in feeders.UNOBSERVABLE:
                print(f"skipping plan {plan} on {case}: it is not observable", file=sys.stderr)
            else:
                tasks.append(running.Task(case, plan, seeds, not args.no_peers, scratch))
    return tasks


def main(arguments: list[str] | None = None) -> None:
    args = _parse(arguments)
    with TemporaryDirectory() as scratch, ProcessPoolExecutor(args.workers) as pool:
        spread = pool.map if args.workers > 1 else map
        rows = list(chain.from_iterable(spread(running.run, _tasks(args, Path(scratch)))))
    if not rows:
        sys.exit("none of these cases has any of these plans")
    verdicts = pd.DataFrame(rows, columns=running.COLUMNS)
    verdicts["plan"] = pd.Categorical(verdicts.plan, _PLANS)
    for section in (tables.by_plan, tables.false_alarms, tables.not_right):
        print(section(verdicts), end="\n\n")


if __name__ == "__main__":
    main()
