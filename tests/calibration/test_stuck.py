import warnings

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._analysis.calibration.stuck import stuck_values
from gridlens._estimation.tracking.forecasts import instants
from gridlens._estimation.tracking.meters import Meters, grids
from gridlens._measurements.loading import load_table

HOMES = 12
VOLTS, POWERS = slice(0, HOMES), slice(HOMES, 2 * HOMES)


def series(frame):
    table = load_table(frame)
    snapshot = instants(table)[1]
    meters, meter = Meters().including(table, snapshot)
    return meters.table, *grids(table, snapshot, meter, len(meters))


def street(steps=672, seed=0, last="vm_v", at="line.head"):
    """Noisy volts and watts of homes along a cable, and then one meter of the kind `last`."""
    rng = np.random.default_rng(seed)
    watts = rng.lognormal(6, 0.8, (steps, HOMES))
    source = 240 + np.cumsum(rng.normal(0, 0.25, (steps, 1)), axis=0)
    volts = source - 1e-4 * watts[:, ::-1].cumsum(axis=1)[:, ::-1].cumsum(axis=1)
    true = np.hstack([volts, watts, source])
    sigmas = np.hstack([volts / 600, watts / 300 + 1, source / 600])
    elements = [f"load.{k}" for k in range(HOMES)] * 2 + [at]
    plan = pd.DataFrame({"kind": ["vm_v"] * HOMES + ["p_w"] * HOMES + [last], "element": elements})
    return load_table(plan, plan=True), true + sigmas * rng.normal(size=true.shape), sigmas


@pytest.mark.parametrize("steps", [24, 96, 672])
@pytest.mark.parametrize("channel", [3, HOMES + 3])
def test_a_noisy_channel_that_freezes_for_ten_snapshots_is_found(steps, channel):
    meters, values, sigmas = street(steps)
    assert not stuck_values(meters, values, sigmas).any()
    frozen = np.zeros(values.shape, dtype=bool)
    frozen[7:17, channel] = True
    values[frozen] = values[7, channel]
    assert (stuck_values(meters, values, sigmas) == frozen).all()


@pytest.mark.parametrize(("channel", "value"), [(3, 230.0), (HOMES + 3, 512.345678)])
def test_a_channel_that_never_moves_is_found_through_gaps_dropouts_and_rounding(channel, value):
    meters, values, sigmas = street(96)
    values[:, channel] = value * (1 + 2e-16 * (np.arange(96) % 3))
    values[10:80:2, channel], values[85, channel] = np.nan, 0
    stuck = stuck_values(meters, values, sigmas)
    assert (stuck[:, channel] == ~np.isnan(values[:, channel])).all()
    assert not np.delete(stuck, channel, axis=1).any()


@pytest.mark.parametrize("seed", range(5))
def test_whole_volts_and_watt_hours_repeat_until_one_truly_freezes(seed):
    meters, values, sigmas = street(seed=seed)
    values[100:400, HOMES], values[:, HOMES + 1] = 60, 120  # on standby
    values[:, POWERS] = 4 * np.round(values[:, POWERS] / 4)
    values[:, VOLTS], values[:, -1] = np.round(values[:, VOLTS]), np.round(values[:, -1])
    assert not stuck_values(meters, values, sigmas).any()
    values[:, 5] = values[0, 5]
    assert np.flatnonzero(stuck_values(meters, values, sigmas).all(axis=0)).tolist() == [5]


@pytest.mark.parametrize(
    ("kind", "value", "sigma"),
    [
        ("p_w", 0, 1),
        ("p_w", 1234.5678, 300),
        ("p_w", 1234.5678, 0),
        ("tap", 3, np.nan),
        ("closed", 1, np.nan),
        ("pf", 1, 0.003),
        ("va_deg", -30, 0.1),
    ],
)
def test_zeros_forecasts_settings_and_references_are_not_stuck(kind, value, sigma):
    meters, values, sigmas = street(last=kind)
    values[:, -1], sigmas[:, -1] = value, sigma
    assert not stuck_values(meters, values, sigmas).any()


def test_a_true_dip_between_equal_whole_volts_is_kept():
    meters, values, sigmas = street(96)
    values[20:41, VOLTS] = values[20, VOLTS]
    values[30, VOLTS] -= 12
    values[:, VOLTS], values[:, -1] = np.round(values[:, VOLTS]), np.round(values[:, 0])
    assert not stuck_values(meters, values, sigmas).any()


@pytest.mark.parametrize("p_is_forecast", [False, True])
def test_a_small_forecast_of_q_is_not_stuck_beside_a_large_p(p_is_forecast):
    meters, values, sigmas = street(last="q_var", at="load.0")
    values[:, -1], sigmas[:, -1] = 31.4159, 9
    if p_is_forecast:
        values[:, HOMES], sigmas[:, HOMES] = 543.21987, 160
    assert not stuck_values(meters, values, sigmas).any()


@pytest.mark.parametrize("case", ["feeder33", "campus31", "ieee30"])
@pytest.mark.parametrize("varying", [0.1, 0.8])
def test_the_constants_of_a_simulation_without_noise_are_true(case, varying):
    net = gl.cases.load(case)
    factors = gl.profiles.loads(net, spread=0.1).iloc[::2]
    factors.iloc[:, int(varying * factors.shape[1]) :] = 0.87654321
    truth = gl.power_flow_series(net, factors)
    volts = truth[0].buses.assign(kind="vm_pu", element=lambda rows: "bus." + rows["bus"])
    loads = [truth[0].loads.assign(kind=kind) for kind in ("p_kw", "q_kvar")]
    plan = pd.concat([volts, *loads])[["kind", "element", "phase"]].assign(accuracy_percent=0.5)
    meters, values, sigmas = series(gl.simulate(truth, plan, noise=False))
    assert (np.ptp(values, axis=0) < 1e-9 * np.abs(values[0])).any()
    assert not stuck_values(meters, values, sigmas).any()


@pytest.mark.parametrize(("day", "frozen"), [("2022_7_15", "ss17"), ("2022_9_16", "ss14")])
def test_real_frozen_channels_are_told_from_deadbands(send, day, frozen):
    with warnings.catch_warnings(action="ignore", category=gl.GridlensWarning):
        read = gl.read_measurements(send / "telemetry" / day, meter_map=send / "meter_map.csv")
        means = gl.read_measurements(read, interval="15min")
    meters, values, sigmas = series(read)
    parts = [slice(None), slice(None, None, 10), slice(None, None, 60), slice(960, 1440)]
    for table, *numbers in [series(means), *((meters, values[at], sigmas[at]) for at in parts)]:
        share = stuck_values(table, *numbers).sum(axis=0) / np.isfinite(numbers[0]).sum(axis=0)
        share = pd.Series(share, table.ids)
        dead = share.index.str.match(rf"{frozen}\.|ss19\.v1")
        assert dead.sum() == 6
        assert (share[dead] == 1).all()
        assert (share[~dead] < 0.25).all()
        assert (share[~dead & share.index.str.match(r"(?!ss12|ss17).*\.v")] == 0).all()
