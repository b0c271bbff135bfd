"""The four studies of the hybrid estimator (de Souza, 2023, chapter 6), beside its own figures.

Each is a day of 96 steps with a PMU at the source and a few smart meters. The thesis does not
publish its load curves, so ours differ, and the figures compare only in their order of size.
"""

import numpy as np
import pandas as pd

import gridlens as gl

JUNCTIONS_AND_ENDS = [1, 2, 5, 16, 20, 23, 31]
LARGEST_OF_FEEDER = [2, 6, 7, 23, 24, 25, 29, 31]
LARGEST_OF_CAMPUS = [19, 20, 21, 27, 30]
SOLAR_BUS = 8
BAND = 0.3

# Errors in percent. The means are tables 5 and 6, for phases a, b and c. The worst are from the
# text of sections 6.1 to 6.3.
THESIS = {
    1: {
        "V mean": np.mean([0.41, 0.38, 0.059]),
        "V worst": 0.18,
        "P mean": np.mean([2.63, 1.39, 1.55]),
        "P worst": 5,
        "Q mean": np.mean([0.85, 1.56, 1.10]),
        "Q worst": 5,
    },
    2: {
        "V mean": np.mean([0.050, 0.13, 0.22]),
        "V worst": 0.1,
        "P mean": np.mean([1.08, 1.17, 0.88]),
        "Q mean": np.mean([1.77, 1.40, 1.60]),
        "Q worst": 6.5,
    },
    3: {"V worst": 0.3, "Q worst": 5.9},
    4: {},
}

NOTES = """
Errors are in percent of the true value: of each phase's voltage magnitude, and of each load's P
and Q on each phase. A dash is a figure that the thesis does not give in numbers.

Our means and worst errors are over the whole day. The thesis's means are too, but its worst errors
are those of the one step that it found worst overall, and in studies 1 and 2 its mean V error is
above its worst. It concludes with worst errors below 1% in V and of about 6% in power. It only
plots its benchmark, which has PMUs in place of the smart meters, and its solar study. Its angle
errors are shares of angles near zero, and are left out.

Loads follow gl.profiles.daily(), from 42% of their rating before dawn to 100% at 19:00, each phase
of each load spread evenly about it. The solar plant is 90 kW at a power factor of 0.98, under
gl.profiles.solar(). Noise, as three sigma, is 0.4% and 0.8% on a PMU's voltages and currents, and
1% on smart meters."""


def day(net: gl.Network, spread: float) -> gl.FlowSeries:
    factors = gl.profiles.loads(net, spread=spread)
    if "generator.solar" in net.element_names:
        factors["generator.solar", ""] = gl.profiles.solar()
    return gl.power_flow_series(net, factors)


def errors(truth: gl.FlowSeries, voltage: np.ndarray, loads: pd.DataFrame) -> dict[str, float]:
    is_load = truth.loads["element"].str.startswith("load.").to_numpy()
    ratios = {"V": np.abs(voltage / truth.voltage)}
    for name, column in {"P": "p_kw", "Q": "q_kvar"}.items():
        ratios[name] = loads[column].to_numpy()[is_load] / truth.loads[column].to_numpy()[is_load]
    found = {}
    for name, ratio in ratios.items():
        percent = 100 * np.abs(ratio - 1)
        found |= {f"{name} mean": percent.mean(), f"{name} worst": percent.max()}
    return found


def hybrid(net: gl.Network, truth: gl.FlowSeries, buses: list[int]) -> dict[str, float]:
    series = gl.track(net, gl.simulate(truth, gl.plans.hybrid(net, buses, forecasts=False)))
    if not series.converged.all():
        raise SystemExit(series.snapshots[~series.converged].to_string())
    return errors(truth, series.voltage, series.loads)


def benchmark(net: gl.Network, truth: gl.FlowSeries) -> dict[str, float]:
    """PMUs on buses and lines, and every load within BAND of its rating scaled to the head."""
    pmus = gl.plans.pmu(net, [33, *JUNCTIONS_AND_ENDS])
    pmus = pmus[pmus["element"].str.match(r"bus\.|line\.")]
    rated = gl.simulate(gl.power_flow(net), gl.plans.pseudo_loads(net), noise=False)
    rated = rated[rated["element"].str.startswith("load.")]
    levels = gl.power_flow_series(net, pd.Series(np.linspace(0, 1.2, 13), np.linspace(0, 1.2, 13)))
    head = pmus[(pmus["element"] == "line.33_1") & (pmus["kind"] == "i_a")]
    amperes = gl.simulate(levels, head, noise=False).groupby("time")["value"].mean()

    estimator, results = None, []
    for _, readings in gl.simulate(truth, pmus).groupby("time"):
        drawn = readings["value"][readings["id"].isin(head["id"])].mean()
        centre = rated["value"] * np.interp(drawn, amperes, amperes.index)
        limits = rated.assign(value=np.nan, lower=(1 - BAND) * centre, upper=(1 + BAND) * centre)
        table = pd.concat([readings.drop(columns="time"), limits])
        estimator = estimator or gl.SubsystemEstimator(net, table)
        bounds = {"lower": table["lower"], "upper": table["upper"]}
        results.append(estimator.solve(table["value"], sigmas=table["sigma"], **bounds))
    voltage = np.array([result.voltage for result in results])
    return errors(truth, voltage, pd.concat(result.loads for result in results))


def studies() -> pd.DataFrame:
    feeder, campus = gl.cases.load("feeder33"), gl.cases.load("campus31")
    sunny = campus.copy()
    sunny.add_generator("solar", SOLAR_BUS, 90, 90 * np.tan(np.arccos(0.98)))
    steady = day(feeder, spread=0.02)
    ours = {
        "feeder33 ±2%, junctions and ends": hybrid(feeder, steady, JUNCTIONS_AND_ENDS),
        "feeder33 ±2%, largest loads": hybrid(feeder, steady, LARGEST_OF_FEEDER),
        "campus31 ±20%": hybrid(campus, day(campus, spread=0.2), LARGEST_OF_CAMPUS),
        "campus31 ±20%, solar": hybrid(sunny, day(sunny, 0.2), [*LARGEST_OF_CAMPUS, SOLAR_BUS]),
    }
    rows = {}
    for number, (study, found) in enumerate(ours.items(), 1):
        rows[f"{number}. {study}", "gridlens"] = found
        rows[f"{number}. {study}", "thesis"] = THESIS[number]
        if number == 1:
            rows[f"{number}. {study}", "gridlens, benchmark"] = benchmark(feeder, steady)
    return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows))


if __name__ == "__main__":
    print(studies().to_string(na_rep="-", float_format="{:.3g}".format))
    print(NOTES)
