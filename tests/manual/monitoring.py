"""Runs a page's `gridlens monitor` command until it is up, on this machine alone."""

import socket
import tomllib
from pathlib import Path

from gridlens import _cli
from gridlens._live.config import read_config
from tests.live.processes import Running, toml
from tests.live.servers import LOOPBACK


def start_and_stop(words):
    """Returns the monitor's log."""
    args = _cli._parser().parse_args(words)
    options = ["--port", 0] + ["--calibration", args.calibration] * bool(args.calibration)
    with socket.socket() as silent_pmu:
        silent_pmu.bind((LOOPBACK, 0))
        what = "--demo" if args.demo else _local_copy(args.config, silent_pmu.getsockname()[1])
        log = Path("monitor.log")
        log.write_text("")
        with Running(log, what, *options) as monitor:
            monitor.wait_until_running()
            assert monitor.stop() == 0
            return monitor.output


def _local_copy(file, pmu_port):
    """Validates the page's configuration, and writes it again without the hosts that it names.

    The built-in broker and SQLite stand in for servers, so every stage runs in the one process.
    """
    config = read_config(file)
    document = tomllib.loads(file.read_text(encoding="utf-8"))
    for section in ["broker", "web"] + ["database"] * (config.database.kind != "sqlite"):
        document.pop(section, None)
    for source in document.get("inputs", []):
        source.update(host=LOOPBACK, port=pmu_port if source["protocol"] == "c37.118" else 0)
    copy = file.with_name(f"local-{file.name}")
    copy.write_text("".join(f"{key} = {toml(value)}\n" for key, value in document.items()))
    return copy
