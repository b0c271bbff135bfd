import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.simulation.networks import village


def test_the_daily_curve_repeats_and_wraps_at_midnight():
    curve = gl.profiles.daily(48, days=2)
    assert curve.index[1] - curve.index[0] == pd.Timedelta("30min")
    np.testing.assert_allclose(curve[:48], curve[48:])
    assert (curve.min(), curve.max(), curve.idxmax().hour) == (0.42, 1, 19)
    assert curve.iloc[-1] == pytest.approx((0.61 + 0.52) / 2)


def test_each_load_phase_spreads_evenly_and_alone_about_the_curve():
    factors = gl.profiles.loads(gl.cases.load("feeder33"), spread=0.2, seed=3)
    ratio = factors.div(gl.profiles.daily(), axis=0).to_numpy() - 1
    assert ratio.shape == (96, 96)
    assert 0.199 < np.abs(ratio).max() <= 0.2
    assert ratio.std() == pytest.approx(0.2 / 3**0.5, rel=0.03)
    assert abs(np.corrcoef(ratio[:, 0::3].ravel(), ratio[:, 1::3].ravel())[0, 1]) < 0.06


def test_a_seed_fixes_the_profile_however_long():
    net, week = village(), gl.profiles.daily(days=7)
    assert gl.profiles.loads(net, week, seed=1)[:96].equals(gl.profiles.loads(net, seed=1))
    assert not gl.profiles.loads(net, seed=2).equals(gl.profiles.loads(net, seed=1))
    assert gl.profiles.solar(days=7, seed=1)[:96].equals(gl.profiles.solar(seed=1))


def test_clouds_shade_their_share_of_the_daylight():
    clear, cloudy = (gl.profiles.solar(days=60, cloudiness=c) for c in (0, 0.4))
    hour = clear.index.hour
    assert (cloudy[(hour < 6) | (hour >= 18)] == 0).all()
    assert (clear.max(), clear.idxmax().hour) == (1, 12)
    passed = (cloudy / clear).dropna()
    assert (passed < 1).mean() == pytest.approx(0.4, abs=0.04)
    assert passed[passed < 1].between(0.2, 0.8).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gl.profiles.daily(0), "steps must be"),
        (lambda: gl.profiles.solar(days=1.5), "days must be"),
        (lambda: gl.profiles.solar(cloudiness=30), "from 0 to 1, not 30"),
        (lambda: gl.profiles.loads(village(), spread=-1), "spread is a share"),
        (lambda: gl.profiles.loads(village(), [1, 2]), "must be a Series"),
        (lambda: gl.profiles.loads(village(), seed=None), "seed must be"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(gl.InputError, match=message):
        call()
