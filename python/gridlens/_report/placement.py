"""The report of a plan: its meters on the network, their cost, and the accuracy that they give."""

from itertools import cycle

import numpy as np
import pandas as pd

from gridlens._analysis.placement import devices as dev
from gridlens._analysis.placement.costing import installations
from gridlens._analysis.placement.prices import PriceList
from gridlens._analysis.placement.study import Plan
from gridlens._arrays import Floats
from gridlens._report import markup
from gridlens._report.chart import Chart, ticks
from gridlens._report.document import Plot, Report
from gridlens._report.highlights import Listing, first_of
from gridlens._report.network_map import SYMBOLS, NetworkMap
from gridlens._report.scale import Scale

_ROWS = 200
_SIGMAS = {"rms": "vm_sigma_pu", "worst": "worst_vm_sigma_pu"}
_LABELS = {dev.PMU: "PMU", dev.SMART_METER: "smart meter", dev.EXISTING: "already there"}


def placement_facts(bill: pd.DataFrame, curve: pd.DataFrame, prices: PriceList) -> list[str]:
    counts = bill["device"].value_counts(sort=False).items()
    bought = ", ".join(f"{count} {_label(device)}{'s' * (count > 1)}" for device, count in counts)
    lines = [f"to buy: {bought or 'nothing'}", f"cost: {prices.show(curve['cost'].iloc[-1])}"]
    for name, column in _SIGMAS.items():
        before, after = curve[column].iloc[[0, -1]]
        change = f", from {before:.5f} before the new meters" if len(curve) > 1 else ""
        lines.append(f"{name} sigma of the voltage magnitudes: {after:.5f} pu{change}")
    return lines


def purchases(bill: pd.DataFrame, curve: pd.DataFrame, most: int) -> Listing:
    formats = {"bus": "", "device": "", "cost": ",.2f"}
    if len(curve) > 1:
        bill = bill.merge(curve.drop(columns="cost"), on="step")
        formats = {"step": "d"} | formats | {"vm_sigma_pu": ".5f", "va_sigma_deg": ".4f"}
    return first_of("Meters to buy", bill, formats, most)


def placement_report(
    plan: Plan, bill: pd.DataFrame, curve: pd.DataFrame, sigmas: Floats, prices: PriceList
) -> Report:
    """`sigmas` are of each bus's voltage magnitude."""
    parts: list[str | Plot] = [
        markup.bullets(placement_facts(bill, curve, prices)),
        _meter_map(plan, sigmas),
        _cost_chart(curve, prices.currency) if curve["cost"].nunique() > 1 else "",
        markup.table(purchases(bill, curve, _ROWS)),
    ]
    return Report(f"Meter placement for {plan.circuit.model.name}", parts)


def _label(device: object) -> str:
    return _LABELS.get(str(device), str(device))


def _meter_map(plan: Plan, sigmas: Floats) -> Plot:
    drawing = NetworkMap(plan.circuit)
    drawing.shade(100 * sigmas, Scale.rising("sigma of voltage magnitude (%)", 100 * sigmas))
    found = installations(plan)
    devices = found[found["device"] != dev.FORECAST].groupby("device", sort=False)
    for (device, rows), symbol in zip(devices, cycle(SYMBOLS)):
        label = _label(device)
        notes = [f"{label}, step {step}" if step else label for step in rows["step"]]
        drawing.mark(rows["bus"].to_numpy(), symbol, label, notes)
    return drawing.plot("Meters on the network")


def _cost_chart(curve: pd.DataFrame, currency: str) -> Plot:
    cost = curve["cost"].to_numpy()
    across = ticks(cost.min(), cost.max(), least_step=0.01)
    up = ticks(0, 100 * max(curve["worst_vm_sigma_pu"].max(), 1e-6), least_step=1e-4)
    chart = Chart.numbered(across, up)
    for css_class, (name, column) in zip("ab", _SIGMAS.items(), strict=True):
        sigma = 100 * np.asarray(curve[column])
        chart.segments(css_class, cost[:-1], sigma[:-1], cost[1:], sigma[1:])
        chart.segments(f"dots {css_class}", cost, sigma, cost, sigma)
        chart.key(css_class, name)
    unit = f" ({currency})" if currency else ""
    drawing = chart.svg(f"cost{unit}", "sigma of voltage magnitude (%)")
    return Plot("cost", "Cost against accuracy", drawing)
