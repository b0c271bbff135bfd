"""Choose where to put meters, and say what they cost and how accurate an estimate will be.

budget     the meters that lower the voltages' uncertainty most, for --meters or --money
pmus       the fewest PMUs that make the network observable
loads      smart meters at the largest loads and at generators
junctions  a meter at each junction and feeder end of a radial network
"""

import argparse

import pandas as pd

from gridlens import plans
from gridlens._analysis.placement import budget, costing
from gridlens._analysis.placement import devices as dev
from gridlens._analysis.placement.prices import PriceList, example_text, load_prices
from gridlens._analysis.placement.study import Plan
from gridlens._cli import arguments
from gridlens._cli.saving import Output
from gridlens._cli.terminal import Status, say, show_listing
from gridlens._errors import InputError
from gridlens._network.network import Network, circuit_of
from gridlens._report.placement import placement_facts, placement_report, purchases

EXAMPLES = [
    "gridlens place feeder33 --meters 8 --out placed",
    "gridlens place feeder.dss --money 20000 --existing meters.csv --prices prices.json",
    "gridlens place case118.m pmus",
    "gridlens place campus31 loads",
]

_ROWS = 20
_OPTIONS = {
    "budget": ("meters", "money", "existing", "device", "buses", "no_forecasts"),
    "pmus": ("installed", "buses", "no_zero_injections", "time_limit"),
    "loads": (),
    "junctions": ("device",),
}


class _ExamplePrices(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        say(example_text().rstrip())
        parser.exit()


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_network(parser)
    add = parser.add_argument
    text = f"one of {', '.join(_OPTIONS)} (default budget)"
    add("method", metavar="METHOD", nargs="?", choices=list(_OPTIONS), default="budget", help=text)
    add("--meters", type=int, metavar="N", help="add at most this many")
    add("--money", type=float, metavar="SUM", help="the most that the plan may cost")
    add("--existing", metavar="FILE", help="a table of the meters already there")
    text = "do not add forecasts of the loads that those leave unread"
    add("--no-forecasts", action="store_const", const=True, help=text)
    text = "what to place; a budget can have several (default smart_meter)"
    add("--device", action="append", choices=list(dev.PLACEABLE), help=text)
    add("--buses", type=_names, metavar="A,B", help="place meters only at these buses")
    add("--installed", type=_names, metavar="A,B", help="the buses that have a PMU already")
    text = "do not count on buses with no load injecting nothing"
    add("--no-zero-injections", action="store_const", const=True, help=text)
    add("--time-limit", type=float, metavar="S", help="stop seeking fewer PMUs then (default 60)")
    add("--prices", metavar="FILE", help="a price list, as JSON (default: the example)")
    text = "print the example price list, to edit, and stop"
    add("--example-prices", action=_ExamplePrices, nargs=0, help=text)
    arguments.add_output(parser)
    arguments.add_table_options(parser)


def run(args: argparse.Namespace, output: Output) -> Status:
    for name in sorted(set().union(*_OPTIONS.values()).difference(_OPTIONS[args.method])):
        if getattr(args, name) is not None:
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} does not go with the method {args.method}")
    if args.method == "budget" and args.meters is None and args.money is None:
        raise InputError("give --meters or --money, or name a method: pmus, loads or junctions")
    network, prices = arguments.open_network(args.network), load_prices(args.prices)
    table = _place(network, args, prices)
    plan = Plan.read(circuit_of(network), table)
    bill, (curve, sigmas) = costing.bill_of(plan, prices), costing.curve_of(plan, prices)
    output.save(
        {"plan": table, "bill": bill, "cost_curve": curve},
        lambda: placement_report(plan, bill, curve, sigmas, prices).html,
        [args.existing, args.prices],
    )
    output.summary |= {name: curve[name].iloc[-1] for name in ("cost", "vm_sigma_pu")}
    say("\n".join(placement_facts(bill, curve, prices)))
    show_listing(purchases(bill, curve, _ROWS))
    return Status.DONE


def _place(network: Network, args: argparse.Namespace, prices: PriceList) -> pd.DataFrame:
    devices = args.device or [dev.SMART_METER]
    if args.method == "loads":
        return plans.largest_loads(network)
    if args.method == "junctions":
        if len(set(devices)) > 1:
            raise InputError("the method junctions takes one --device")
        return plans.junctions(network, device=devices[0])
    if args.method == "pmus":
        return plans.fewest_pmus(
            network,
            zero_injections=not args.no_zero_injections,
            installed=args.installed or (),
            buses=args.buses,
            **({} if args.time_limit is None else {"time_limit": args.time_limit}),
        )
    prices.of(devices)  # a missing price should not wait for the search
    circuit, existing, forecasts = circuit_of(network), None, not args.no_forecasts
    if args.existing is not None:
        table = arguments.open_table(args.existing, args, plan=True)
        existing = Plan.read(circuit, table, args.decimal)
    return budget.place(
        circuit, args.meters, args.money, existing, devices, args.buses, prices, forecasts
    )


def _names(text: str) -> list[str]:
    return [name for name in text.split(",") if name.strip()]
