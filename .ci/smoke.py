"""Runs the demo and an OpenDSS estimate with the installed `gridlens` command, on any system."""

import csv
import subprocess
import sysconfig
from pathlib import Path
from tempfile import TemporaryDirectory

COMMAND = Path(sysconfig.get_path("scripts"), "gridlens")
FEEDER = Path(__file__).resolve().parents[1] / "tests/estimation/town.dss"
TOLERANCE_PU = 0.01


def gridlens(folder: Path, *arguments: str | Path) -> bytes:
    print("gridlens", *arguments, flush=True)
    return subprocess.check_output([COMMAND, *arguments], cwd=folder)


def voltages(results: Path) -> list[float]:
    with (results / "buses.csv").open(encoding="utf-8", newline="") as file:
        return [float(row["vm_pu"]) for row in csv.DictReader(file)]


def check(folder: Path) -> None:
    gridlens(folder, "demo")
    gridlens(folder, "powerflow", FEEDER, "--out", "truth")
    (folder / "meters.csv").write_bytes(gridlens(folder, "simulate", FEEDER))
    gridlens(folder, "estimate", FEEDER, "meters.csv", "--out", "estimate")
    pairs = zip(voltages(folder / "estimate"), voltages(folder / "truth"), strict=True)
    errors = [abs(estimate - truth) for estimate, truth in pairs]
    print(f"{len(errors)} voltages, each within {max(errors):.4f} pu of the power flow")
    if not all(error < TOLERANCE_PU for error in errors):
        raise SystemExit(f"an estimated voltage is off by {TOLERANCE_PU} pu or more")
    if b"</html>" not in (folder / "estimate/report.html").read_bytes():
        raise SystemExit("the report is not complete")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        check(Path(scratch))
