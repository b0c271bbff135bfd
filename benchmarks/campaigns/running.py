"""Makes and judges the problems of one case and plan."""

import logging
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from tempfile import mkdtemp

import gridlens as gl
from benchmarks.campaigns import feeders, grids, peers
from benchmarks.campaigns.judging import judge
from tests.conftest import SHARED

PUBLIC_FEEDERS = SHARED / "feeders"
COLUMNS = ["case", "plan", "seed", "estimator", "outcome", "evidence"]


@dataclass(frozen=True)
class Task:
    case: str
    plan: str
    seeds: range
    with_peers: bool
    scratch: Path


@lru_cache(maxsize=1)  # OpenDSS holds one circuit
def _open(case: str, scratch: Path) -> tuple[grids.Grid | feeders.Feeder, gl.Network]:
    if case in feeders.FEEDERS:
        truth = feeders.Feeder(case, PUBLIC_FEEDERS, Path(mkdtemp(dir=scratch)))
    else:
        truth = grids.Grid(case)
    return truth, gl.read_network(truth.path)


def run(task: Task) -> list[tuple]:
    """A row of COLUMNS for each estimator on each problem. A seed may give no problem."""
    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    truth, network = _open(task.case, task.scratch)
    rows = []
    for count, seed in enumerate(task.seeds):
        verdicts = {}
        if isinstance(truth, feeders.Feeder):
            combined = task.plan in feeders.COMBINED
            make = feeders.combined_options if combined else feeders.thin_feeder
            problem = make(truth, task.plan, seed)
        elif task.plan in truth.plans():
            problem = grids.thin_scada(truth, task.plan, seed)
            verdicts = peers.verdicts(truth, problem, count) if task.with_peers else {}
        else:
            problem = None
        if problem is not None:
            rows += [
                (task.case, task.plan, seed, estimator, verdict.outcome, verdict.evidence)
                for estimator, verdict in {"gridlens": judge(network, problem), **verdicts}.items()
            ]
    return rows
