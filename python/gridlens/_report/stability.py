"""Voltage stability as a person reads it: its highlights, its charts and its page."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridlens._analysis.stability.curves import PVCurves
from gridlens._analysis.stability.modes import Modes
from gridlens._estimation.result import Result, fit_of
from gridlens._report import markup
from gridlens._report.chart import Chart, ticks
from gridlens._report.highlights import Listing, listing
from gridlens._report.markup import verdict_box
from gridlens._report.verdict import facts, judge

_ROWS = 10
_MOST_BARS = 20
_AXIS_LETTERS, _KEY_LETTERS = 100, 10  # how many fit along a chart, and in one place of its key
_SERIES = ("a", "b", "c", "other")


@dataclass(frozen=True)
class Study:
    result: Result
    modes: Modes
    participation: pd.DataFrame  # bus, participation, and perhaps an interval on it
    curves: PVCurves
    at_nose: Modes

    def facts(self) -> list[str]:
        leading = ", ".join(self.at_nose.participation.index[:5])
        return [*facts(self.modes), *facts(self.curves), f"leading buses at the nose: {leading}"]

    def warnings(self) -> list[str]:
        return list(dict.fromkeys([*self.modes.warnings, *self.curves.warnings]))

    def weakest_buses(self, most: int) -> Listing:
        """Each with the sensitivity of its most sensitive phase."""
        rows = self.participation.head(most)
        rise = self.modes.sensitivities(rows["bus"]).groupby("bus")["vq_pu_per_mvar"].max()
        formats = {"bus": ""} | dict.fromkeys(rows.columns[1:4], "z.4f") | {str(rise.name): "z.4g"}
        return listing("Weakest buses", rows.join(rise, on="bus"), formats)

    def limits_met(self, most: int) -> Listing:
        events = self.curves.events
        rows = events[events["point"] <= self.curves.nose]
        title = "Reactive limits" if len(rows) <= most else f"The first {most} reactive limits"
        return listing(title, rows.head(most), {"loading": ".4f", "element": "", "state": ""})

    def leading_curves(self, most: int) -> pd.DataFrame:
        """Of the bus that is lowest at the nose, and then of those that lead its critical mode."""
        lowest = self.curves.points["bus"][self.curves.nose]
        buses = list(dict.fromkeys([lowest, *self.at_nose.participation.index[:most]]))[:most]
        rows = self.curves.voltages(buses)
        return rows.iloc[np.argsort(pd.Index(buses).get_indexer(rows["bus"]), kind="stable")]


def stability_page(study: Study) -> str:
    result, verdict = study.result, judge(study.result)
    if verdict.grade == "sound" and study.warnings():
        verdict = replace(verdict, grade="doubtful")
    parts = [
        verdict_box(verdict, study.warnings()),
        markup.bullets([*study.facts(), *facts(result)]),
        markup.section("Participation in the critical mode", _bars(study.participation)),
        markup.table(study.weakest_buses(_ROWS)),
        markup.section("PV curves", _curves(study)),
        markup.table(study.limits_met(_ROWS)),
    ]
    return markup.document(f"Voltage stability of {fit_of(result).circuit.model.name}", parts)


def _bars(participation: pd.DataFrame) -> str:
    """The leading buses, as many as have room for their names."""
    rows = participation.head(_MOST_BARS)
    rows = rows.head(max(_AXIS_LETTERS // (int(rows["bus"].str.len().max()) + 2) - 1, 3))
    figures = rows.drop(columns="bus").to_numpy()
    across = np.arange(len(rows) + 2.0)
    up = ticks(min(figures.min(), 0), figures.max(), least_step=1e-6)
    chart = Chart(across, ["", *rows["bus"], ""], up)
    x, height = across[1:-1], figures[:, 0]
    chart.segments("dots a", x, np.zeros(len(x)), x, height)
    if "lower" in rows:
        lower, upper = rows["lower"].to_numpy(), rows["upper"].to_numpy()
        chart.segments("b", x, lower, x, upper)
        for bound in (lower, upper):
            chart.segments("b", x - 0.2, bound, x + 0.2, bound)
        chart.key("a", "factor")
        chart.key("b", "95% interval")
    return chart.svg("bus", "participation")


def _curves(study: Study) -> str:
    """A dot marks the nose."""
    groups = study.leading_curves(len(_SERIES)).groupby(["bus", "phase"], sort=False)
    shown = list(groups)[: len(_SERIES)]
    x, nose = study.curves.points["loading"].to_numpy(), [study.curves.nose]
    voltages = np.array([rows["vm_pu"] for _, rows in shown])
    across = ticks(x.min(), x.max(), least_step=1e-3)
    up = ticks(voltages.min(), voltages.max() + 1e-3, least_step=1e-3)
    chart = Chart(across, [f"{tick:zg}" for tick in across], up)
    for css_class, ((bus, phase), _), y in zip(_SERIES, shown, voltages, strict=False):
        chart.segments(css_class, x[:-1], y[:-1], x[1:], y[1:])
        chart.segments(f"dots {css_class}", x[nose], y[nose], x[nose], y[nose])
        label = f"bus {bus} {phase}".rstrip()
        chart.key(css_class, label)
        for _ in range(len(label) // _KEY_LETTERS):
            chart.key(css_class, "")
    return chart.svg("loading (1 is the present load)", "voltage (pu)")
