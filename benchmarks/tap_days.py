"""Whole days on the IEEE feeders with taps estimated from neutral: the manual's figures.

Run as `python -m benchmarks.tap_days`. It exits with 1 if exact readings give a wrong answer.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import gridlens as gl
from tests.conftest import SHARED
from tests.taps.days import FEEDERS, Day

DRAWS = 10  # noisy days for each feeder, each with its own voltmeters


def exact_day(day, points):
    estimator = gl.Estimator(day.network, points[0].exact, taps="estimate")
    results = [estimator.solve(p.exact.value, sigmas=p.exact.sigma) for p in points]
    pairs = list(zip(points, results, strict=True))
    return {
        "points with every tap right": sum(p.right(result).all() for p, result in pairs),
        "worst error": max(p.error(result) for p, result in pairs),
    }


def noisy_day(day, points, seed):
    """A row for each tap at each point."""
    metered = day.draw(0.2, seed)
    points = [replace(point, metered=metered) for point in points]
    estimator = gl.Estimator(day.network, points[0].exact, taps="estimate")
    rng, rows = np.random.default_rng(seed), []
    for point in points:
        result = estimator.solve(point.noisy(rng), sigmas=point.exact.sigma)
        rows.append(result.taps.assign(right=point.right(result), error=point.error(result)))
    return pd.concat(rows).assign(day=seed)


def main():
    warnings.simplefilter("ignore", gl.GridlensWarning)  # one snapshot in 1,000 fails by chance
    exact, noisy = {}, []
    for name in list(FEEDERS)[:4]:
        with TemporaryDirectory() as folder:
            day = Day(SHARED / "feeders" / FEEDERS[name], Path(folder))
            points = list(day.points())
        exact[name] = exact_day(day, points)
        noisy += [noisy_day(day, points, seed).assign(feeder=name) for seed in range(DRAWS)]
    exact, taps = pd.DataFrame(exact).T, pd.concat(noisy)
    print(exact.to_string(), end="\n\n")
    worst = taps.groupby(["feeder", "day"]).error.max().groupby("feeder").agg(["median", "max"])
    shares = taps.groupby("feeder")[["right", "confidence"]].mean()
    print(worst.add_prefix("day's worst error, ").join(shares).round(4).to_string(), end="\n\n")
    bands = taps.groupby(pd.cut(taps.confidence, [0, 0.6, 0.8, 0.9, 0.99, 1]), observed=True)
    print(bands[["right", "confidence"]].mean().assign(taps=bands.size()).round(4).to_string())
    return int((exact.iloc[:, 0] < 96).any() or (exact["worst error"] >= 1e-6).any())


if __name__ == "__main__":
    sys.exit(main())
