"""How far noise moves the participation factors: `python -m benchmarks.participation_errors`.

The meters are the paper's, of class 0.5% for PMUs and 2% for SCADA. Case I is the IEEE 30-bus grid
at 2.65 times its load, II at 2.85 times with 40 MW made at bus 30, and III has buses 14, 15 and 18
to 22 at 5.7 times.
"""

import warnings

import gridlens as gl
from tests.stability import studies

ESTIMATES = 1000


def main():
    print(f"mean error in percent over {ESTIMATES:,} estimates")
    for number, times in ((1, 1), (2, 1), (3, 1), (1, 3)):
        network = studies.case(number)
        errors = studies.mean_error_percent(
            *studies.noisy_factors(network, studies.plan(network, times), ESTIMATES)
        )
        leading = ", ".join(f"{bus}: {error:.2f}" for bus, error in errors.head(5).items())
        print(
            f"case {number}, class as {3 // times} sigma: {leading}; "
            f"these five {errors.head(5).mean():.2f}, all buses {errors.mean():.2f}"
        )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=gl.GridlensWarning):
        main()
