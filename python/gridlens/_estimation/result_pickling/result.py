"""The format of a pickled result: its solved state, and what its tables and statistics need.

Any fit is stored through the `Fit` protocol. An estimate adds what it takes to analyse it again.
"""

import numpy as np

from gridlens._engine.devices import pack_devices, unpack_devices
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.positions import Positions
from gridlens._estimation.result import Result, fit_of
from gridlens._estimation.result_pickling.estimate import pack_estimate, restore_estimate
from gridlens._estimation.solved import base_circuit, positions_of, unknown_terminals_of
from gridlens._estimation.stored.circuit import pack_circuit, unpack_circuit, with_shared_text
from gridlens._estimation.stored.fit import StoredFit, StoredFlows, pack_flows, unpack_held
from gridlens._estimation.trace import pack_logs, unpack_log
from gridlens._io.tables.pickling import check_frame, pack_frame
from gridlens._pickles import Format, State, places, register, require_version, texts

VERSION = 1


def pack_result(result: Result) -> State:
    fit = fit_of(result)
    own = {
        "version": VERSION,
        "flows": pack_flows(fit.circuit, fit.flows),
        "marked": vars(result)["_marked"],
        "warnings": list(result.warnings),  # a diagnosis adds some that the fit lacks
    }
    if isinstance(fit, StoredFit):
        return fit.state | own
    circuit, positions, estimate = fit.circuit, positions_of(fit), None
    if isinstance(fit, EstimateFit) and fit.problem.formulation.inputs:
        estimate = pack_estimate(fit)
    unknown = np.isin(circuit.terminal_order, unknown_terminals_of(fit))
    return own | {
        "circuit": pack_circuit(circuit, base_circuit(fit)),
        "held": vars(fit.held_powers()),
        "iterations": int(fit.iterations),
        "objective": float(fit.objective),
        "degrees_of_freedom": int(fit.degrees_of_freedom),
        "base_angle_deg": result.base_angle_deg,
        "unknown_terminals": np.flatnonzero(unknown),
        "devices": pack_devices(positions.devices if positions else []),
        "positions": positions and positions.packed(),
        "log": pack_logs(fit.logs()),
        "measurements": pack_frame(fit.measurements()),
        "limits": pack_frame(fit.limits()),
        "estimate": estimate,
    }


def unpack_result(state: State) -> Result:
    require_version(state, "result", VERSION)
    circuit = unpack_circuit(state["circuit"])
    order, angle, positions = circuit.terminal_order, state["base_angle_deg"], state["positions"]
    check_frame(state["measurements"])
    check_frame(state["limits"])
    texts(state["warnings"])
    fit = StoredFit(
        circuit=circuit,
        flows=StoredFlows(circuit, state["flows"]),
        held=unpack_held(circuit, state["held"]),
        iterations=int(state["iterations"]),
        objective=float(state["objective"]),
        degrees_of_freedom=int(state["degrees_of_freedom"]),
        positions=positions and Positions.unpacked(unpack_devices(state["devices"]), positions),
        unknown_terminals=order[places(state["unknown_terminals"], len(order))],
        base_angle_deg=None if angle is None else float(angle),
        log=unpack_log(state["log"]),
        state=state | {"circuit": with_shared_text(state["circuit"]), "flows": None},
        restore=restore_estimate,
    )
    return Result(fit, bool(state["marked"]))


register(Result, Format("result", VERSION, pack_result, lambda state: vars(unpack_result(state))))
