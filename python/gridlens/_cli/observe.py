"""Say what a table of readings, or a plan of meters, determines.

It exits with 0 if the network is observable, and with 1 if it is not.
"""

import argparse

import pandas as pd

from gridlens._analysis.observability import Observability, criticality_of, observability
from gridlens._cli import arguments
from gridlens._cli.saving import Output
from gridlens._cli.terminal import Status, say, show_listing
from gridlens._report import markup
from gridlens._report.highlights import READING, first_of

EXAMPLES = [
    "gridlens observe IEEE123Master.dss meters.csv",
    "gridlens observe case118.m planned.csv --plan --out coverage",
]

_ROWS = 10
_FINDINGS = ("observable", "unobservable_buses", "degrees_of_freedom")


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_network(parser)
    text = "a table with the columns kind, element, terminal and phase; values are optional"
    parser.add_argument("measurements", metavar="MEASUREMENTS", nargs="+", help=text)
    parser.add_argument(
        "--plan",
        action=argparse.BooleanOptionalAction,
        help="whether rows with no value count as meters (by default, if no row has a value)",
    )
    arguments.add_unmetered(parser)
    arguments.add_output(parser)
    arguments.add_table_options(parser)


def run(args: argparse.Namespace, output: Output) -> Status:
    network = arguments.open_network(args.network)
    table = arguments.open_table(args.measurements, args, plan=True, network=network)
    check = observability(network, table, plan=args.plan, unmetered=args.unmetered)
    weak, pseudo = _weak_readings(check, table.frame), check.pseudo_measurements
    unseen, in_set = check.buses[~check.buses["observable"]], weak["critical_set"] > 0
    shown = [
        ("Unobservable conductors", unseen, {"bus": "", "phase": "", "island": "d"}),
        ("Pseudo-measurements to add", pseudo, READING | {"value": "z,.6g", "sigma": ",.3g"}),
        ("Critical readings", weak[~in_set], READING),
        ("Readings in critical sets", weak[in_set], READING | {"critical_set": "d"}),
    ]
    listings = [first_of(*each, _ROWS) for each in shown]
    tables = {"observability": check.buses, "critical": weak, "pseudo_measurements": pseudo}
    parts = [markup.bullets(check.summary().split("\n")), *map(markup.table, listings)]
    title = f"Observability of {network.name}"
    output.save(tables, lambda: markup.document(title, parts), args.measurements)
    output.summary |= {name: getattr(check, name) for name in _FINDINGS}
    say(check.summary())
    for listing in listings:
        show_listing(listing)
    return Status.DONE if check.observable else Status.UNTRUSTWORTHY


def _weak_readings(check: Observability, readings: pd.DataFrame) -> pd.DataFrame:
    """The critical readings, as set 0, and then the members of each critical set."""
    sets = criticality_of(check).critical_set()[: len(readings)]
    rows = readings[list(READING)].assign(critical_set=sets)
    return rows[rows["critical_set"] >= 0].sort_values("critical_set", kind="stable")
