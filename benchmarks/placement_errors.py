"""The voltage error under each rule's meters, and under as many placed for a budget.

Run as `python -m benchmarks.placement_errors`. The errors are rms, in percent of 1 pu, and the
source's PMU is not counted. Two plans get the same draws for the rows that they share.
"""

import gridlens as gl
from tests.conftest import SHARED
from tests.placement.studies import RULES, compared_plans, simulated_errors

DRAWS = 5000


def main():
    ieee123 = gl.read_network(SHARED / "feeders/123Bus/IEEE123Master.dss")
    print("rms error in % of a pu: phasor by rule and by budget, then magnitude likewise")
    for net in (gl.cases.load("feeder33"), ieee123):
        for rule in RULES:
            plans = compared_plans(net, rule)
            errors = 100 * simulated_errors(net, plans, DRAWS).T.ravel()
            figures = "".join(f"{error:9.4f}" for error in errors)
            print(f"{net.name:<10}{rule:<25}{plans[1]['step'].max():>3} meters{figures}")


if __name__ == "__main__":
    main()
