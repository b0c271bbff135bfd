"""What a plan costs, and what accuracy each step of it buys."""

import numpy as np
import pandas as pd

from gridlens._analysis.placement.devices import FREE
from gridlens._analysis.placement.prices import PriceList
from gridlens._analysis.placement.study import Plan, Study
from gridlens._arrays import Floats, Ints
from gridlens._io.tables.numbers import read_numbers

_DECIMALS = 6  # enough for any currency, and it clears a sum of binary rounding


def steps_of(plan: Plan) -> Ints:
    """When each row is added; 0 where the plan does not say."""
    column = plan.table.user_column("step")
    if column is None:
        return np.zeros(len(plan.table), dtype=np.int64)
    numbers, problems = read_numbers({"step": column}, None, point_is_usual=True)
    step = np.where(np.isnan(numbers["step"]), 0, numbers["step"])
    odd = (step < 0) | (step > 1e9) | (step != np.floor(step))
    plan.table.refuse([*problems, (odd, "step", "a step is a whole number from 0")])
    return step.astype(np.int64)


def installations(plan: Plan) -> pd.DataFrame:
    """step, bus (by number), device: a row for each device at each bus, forecasts too."""
    rows = pd.DataFrame({"step": steps_of(plan), "bus": plan.buses, "device": plan.devices})
    placed = (rows["bus"] >= 0).to_numpy()
    problem = "it is empty; name the device that reads this row, or say forecast or existing"
    plan.table.refuse([(placed & (rows["device"] == "").to_numpy(), "device", problem)])
    found = rows[placed].sort_values(["step", "bus"], kind="stable")
    return found.drop_duplicates(["bus", "device"], ignore_index=True)


def bill_of(plan: Plan, prices: PriceList) -> pd.DataFrame:
    found = installations(plan)
    bought = found[~found["device"].isin(set(FREE) - prices.by_device.keys())]
    names = plan.circuit.bus_names[bought["bus"]]
    cost = prices.of(bought["device"]).round(_DECIMALS)
    return bought.assign(bus=names, cost=cost).reset_index(drop=True)


def total(costs: "pd.Series[float]") -> float:
    return round(float(costs.sum()), _DECIMALS)


def curve_of(plan: Plan, prices: PriceList) -> tuple[pd.DataFrame, Floats]:
    """The cost and accuracy after each step, and each bus's largest sigma after the last."""
    plan.require_weights()
    bill, step = bill_of(plan, prices), steps_of(plan)
    stages = np.unique(step if len(step) else [0])
    study = Study(plan.circuit, plan.rows, step == stages[0])
    points = []
    for stage in stages.tolist():
        magnitude, angle, phasor = study.variances(step <= stage)
        costs = bill["cost"][bill["step"] <= stage]
        points.append(
            {
                "step": stage,
                "meters": len(costs),
                "cost": total(costs),
                "voltage_sigma_pu": np.sqrt(phasor.mean()),
                "vm_sigma_pu": np.sqrt(magnitude.mean()),
                "worst_vm_sigma_pu": np.sqrt(magnitude.max()),
                "va_sigma_deg": np.rad2deg(np.sqrt(angle.mean())),
            }
        )
    circuit = plan.circuit
    by_bus = np.full(len(circuit.bus_names), np.nan)
    np.fmax.at(by_bus, circuit.node_bus[study.nodes], np.sqrt(magnitude))
    return pd.DataFrame(points), by_bus
