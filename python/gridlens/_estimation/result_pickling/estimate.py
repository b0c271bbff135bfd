"""What an estimate's statistics need, as plain data, and the estimate again from that."""

from contextlib import suppress
from copy import copy
from dataclasses import fields, replace

import numpy as np

from gridlens._arrays import Complexes
from gridlens._engine.core import Solution, Status
from gridlens._engine.options import Options
from gridlens._engine.problem import Problem, Snapshot
from gridlens._errors import InputError
from gridlens._estimation.decoupled import DecoupledFit
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.fitter import Fitter
from gridlens._estimation.partial import PartialFit
from gridlens._estimation.pickling import pack_options, unpack_options
from gridlens._estimation.stored.circuit import read_circuit
from gridlens._estimation.stored.fit import StoredFit, pack_flows
from gridlens._measurements.binding import bind
from gridlens._measurements.pickling import pack_table, unpack_table
from gridlens._network.breakers import Contact
from gridlens._pickles import State, array, places

_AGREEMENT = 1e-5  # in per unit, between the stored flows and those of the restored estimate


def pack_snapshot(snapshot: Snapshot | None) -> State | None:
    if snapshot is None:
        return None
    return {field.name: getattr(snapshot, field.name) for field in fields(Snapshot)}


def unpack_snapshot(state: State, count: int) -> Snapshot:
    """Of a table with `count` rows. The core checks the sizes of the rest."""
    sigmas, appended, guesses = (
        None if state[name] is None else array(state[name], float, *shape)
        for name, shape in (("sigmas", [count]), ("appended", [2, None]), ("guesses", [2, None]))
    )
    lower = array(state["lower"], float, None)
    upper = array(state["upper"], float, len(lower))
    return Snapshot(array(state["values"], float, count), sigmas, lower, upper, appended, guesses)


def unpack_turns(state: object, count: int) -> list[tuple[int, float]]:
    """A solution's `ammeter_turns`, on a table with `count` rows."""
    rows, losses = np.array(state, dtype=float).reshape(-1, 2).T
    return list(zip(places(rows.astype(int), count).tolist(), losses.tolist(), strict=True))


def pack_estimate(fit: EstimateFit) -> State:
    problem, solution, count = fit.problem, fit.solution, fit.circuit.conductor_count
    assert problem.formulation.inputs is not None
    _, table, options = problem.formulation.inputs
    state = {
        "table": pack_table(table),
        "options": pack_options(vars(options)),
        "source_priors": problem.formulation.source_priors,
        "snapshot": pack_snapshot(fit.snapshot),
        "prior": pack_snapshot(fit.prior),
        "contact": problem.contact,
        "rest_of_state": solution.rest_of_state(count),
        "ammeter_turns": solution.ammeter_turns(),
        "has_reference": fit.plain is not None and not fit.fails_chi_square,
        "partial": None,
    }
    if isinstance(fit, PartialFit):  # whose flows hide what rests on the pseudo-measurements
        voltages = solution.node_voltages()
        state["partial"] = {"table": pack_table(problem.table), "node_voltages": voltages}
    return state


def restore_estimate(stored: StoredFit) -> EstimateFit | None:
    """Analyses the network again, and puts the stored state on it.

    `rest_of_state` is the only stored array that is in the core's own order, which a later release
    may change. So the flows are checked, and the readings are solved again if those differ.
    """
    if (state := stored.state["estimate"]) is None:
        return None
    table, options = unpack_table(state["table"]), Options(**unpack_options(state["options"]))
    circuit = read_circuit(stored.state["circuit"]["network"])
    fitter = Fitter(circuit, table, options, source_priors=bool(state.get("source_priors")))
    partial, count = state["partial"], len(table)
    whole = unpack_table(partial["table"]) if partial else table
    snapshot = unpack_snapshot(state["snapshot"], len(whole))
    problem = fitter.problem_for(snapshot.values[:count])
    voltages, criticality = stored.flows.node_voltages(), None
    if partial:
        sigmas = None if snapshot.sigmas is None else snapshot.sigmas[:count]
        own = replace(snapshot, values=snapshot.values[:count], sigmas=sigmas)
        criticality = problem.criticality(fitter.stages.prepared(own) if fitter.stages else own)
        problem = Problem(problem.circuit, whole, bind(problem.circuit, whole), problem.formulation)
        voltages = array(partial["node_voltages"], complex, len(voltages))
    elif problem.breakers is not None:
        problem = problem.switched(places(state["contact"], len(Contact), len(problem.contact)))
    if fitter.parameters and stored.positions:
        problem = copy(problem)
        problem.circuit = fitter.parameters.moved(problem.circuit, stored.positions.levels)

    def fit_at(solution: Solution) -> EstimateFit:
        solved = problem, solution, snapshot, snapshot
        if criticality is not None:
            return PartialFit(*solved, table, criticality)
        if stored.base_angle_deg is not None:
            return DecoupledFit(*solved, fitter.settings["flat"])
        return EstimateFit(*solved)

    fit, turns = None, unpack_turns(state["ammeter_turns"], len(whole))
    first, rest = voltages[: problem.circuit.conductor_count], state["rest_of_state"]
    with suppress(ValueError):  # the core has another number of variables
        fit = fit_at(problem.restore(snapshot, first, array(rest, complex, None), turns))
    if fit is None or not _has_flows_of(fit, stored):
        problem.set_start(voltages[: len(problem.core_input[0].island)])
        settings = replace(options, relax_limits=False).settings("given")
        solution = problem.solve(_held(snapshot, fitter), settings)
        if solution.status != Status.converged or not _has_flows_of(fit_at(solution), stored):
            raise InputError(
                "the readings in this result's pickle do not give its state, so it has no "
                "statistics; estimate again from its `measurements`"
            )
        fit = fit_at(solution)
    fit.prior = state["prior"] and unpack_snapshot(state["prior"], len(whole))
    fit.plain = options.plain_settings() if state["has_reference"] else None
    return fit


def _held(snapshot: Snapshot, fitter: Fitter) -> Snapshot:
    """With each estimated tap or bank exactly at its level, where the statistics give it room."""
    if fitter.parameters is None or snapshot.appended is None:
        return snapshot
    appended = snapshot.appended.copy()
    sigmas = appended[1, : len(fitter.parameters.devices)]
    sigmas[np.isfinite(sigmas)] = 0
    return replace(snapshot, appended=appended)


def _has_flows_of(fit: EstimateFit, stored: StoredFit) -> bool:
    ours, theirs = (pack_flows(each.circuit, each.flows) for each in (fit, stored))
    return all(agree(values, theirs[name]) for name, values in ours.items())


def agree(restored: Complexes, stored: Complexes) -> bool:
    same_size = restored.shape == stored.shape
    return same_size and np.allclose(restored, stored, _AGREEMENT, _AGREEMENT, equal_nan=True)
