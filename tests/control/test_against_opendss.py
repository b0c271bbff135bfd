"""From exact readings and a model with wrong ratings, against OpenDSS after the same change."""

import numpy as np
import pandas as pd
import pytest
from opendssdirect import dss

import gridlens as gl
from tests.peers import opendss

TRUE_LOADS = "set loadmult=1\n" + "".join(f"batchedit load..*{k}.?.?$ pf=0.9{k}\n" for k in "135")
WRONG_RATINGS = "batchedit load..* kw=7 kvar=1 model=2\nvsource.source.pu=0.97"
# A load, a regulator, a capacitor, and a switch with its new status.
FEEDERS = {
    "34Bus/ieee34Mod1.dss": ("s840", "reg2b", "c844", "l31", 0),
    "37Bus/ieee37.dss": ("s728", "reg1a", None, "l20", 0),
    "123Bus/IEEE123Switches.dss": ("s48", "reg4a", "c83", "sw7", 1),
    "8500-Node/Master.dss": ("138237b0", "vreg3_a", "capbank1b", "l5437_48332_sw", 0),
}


class Plant:
    def __init__(self, master, folder):
        self.script = opendss.freeze(master, folder / "true.dss", after=TRUE_LOADS)
        model = opendss.freeze(master, folder / "model.dss", after=WRONG_RATINGS)
        readings = opendss.measure(opendss.solve(self.script))
        self.result = gl.estimate(gl.read_network(model), readings)
        self.taps = self.result.taps.set_index("element")["position"].rename(str.lower)

    def solved(self, commands):
        opendss.solve(self.script)
        dss(commands)
        dss("solve")
        if not dss.Solution.Converged():
            dss("set tolerance=1e-8\nsolve")
        assert dss.Solution.Converged()

    def voltages(self, commands=""):
        """In the order of the result's buses."""
        self.solved(commands)
        volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
        phasors = np.array(dss.Circuit.AllBusMagPu()) * np.exp(1j * np.angle(volts))
        names = [name.split(".") for name in dss.Circuit.AllNodeNames()]
        index = pd.MultiIndex.from_tuples([(bus, opendss.label(int(k))) for bus, k in names])
        buses = self.result.buses
        wanted = pd.MultiIndex.from_arrays([buses["bus"].str.lower(), buses["phase"]])
        return pd.Series(phasors, index).reindex(wanted).fillna(0).to_numpy()

    def powers(self, load):
        opendss.solve(self.script)
        dss.Loads.Name(load)
        return dss.Loads.kW(), dss.Loads.kvar()

    def tap_command(self, name, steps):
        position = self.taps[f"transformer.{name}"] + steps
        return f"edit transformer.{name} wdg=2 tap={1 + position * 0.00625}"


@pytest.fixture(scope="module", params=FEEDERS)
def case(request, feeders, tmp_path_factory):
    plant = Plant(feeders / request.param, tmp_path_factory.mktemp("plant"))
    return plant, *FEEDERS[request.param]


def assert_agrees(after, expected, before):
    live = after.buses["energized"].to_numpy()
    assert np.abs(after.voltage - expected)[live].max() < 1e-5
    assert np.abs(expected[~live]).max(initial=0) < 0.5
    assert np.abs(after.voltage - before.voltage).max() > 1e-3


def test_a_load(case):
    plant, load, *_ = case
    kw, kvar = (x + 25 for x in plant.powers(load))
    after = plant.result.what_if([("p_kw", f"load.{load}", kw), ("q_kvar", f"load.{load}", kvar)])
    assert_agrees(after, plant.voltages(f"edit load.{load} kw={kw} kvar={kvar}"), plant.result)


def test_a_tap(case):
    plant, _, unit, *_ = case
    after = plant.result.what_if(
        ("tap", f"transformer.{unit}", plant.taps[f"transformer.{unit}"] - 3)
    )
    assert_agrees(after, plant.voltages(plant.tap_command(unit, -3)), plant.result)


def test_a_switch(case):
    plant, *_, line, closed = case
    change = {"kind": "closed", "element": f"line.{line}", "value": closed}
    if closed:
        after, command = plant.result.what_if(change), f"close line.{line} 2"
    else:
        with pytest.warns(gl.GridlensWarning, match="cut off"):
            after = plant.result.what_if(change)
        # OpenDSS diverges if it starts with a voltage at the loads that are cut off.
        command = f"open line.{line} 1\nopen line.{line} 2\nsolve mode=direct\nset mode=snap"
    assert_agrees(after, plant.voltages(command), plant.result)


def test_a_capacitor_and_the_source(case):
    plant, _, _, bank, *_ = case
    changes, commands = [("vm_pu", "vsource.source", 1.04)], "vsource.source.pu=1.04"
    if bank:
        changes.append(("closed", f"capacitor.{bank}", False))
        commands += f"\nedit capacitor.{bank} states=[0]"
    assert_agrees(plant.result.what_if(changes), plant.voltages(commands), plant.result)


def test_sensitivities_are_central_differences(case):
    plant, load, unit, *_ = case
    kw, kvar = plant.powers(load)
    pu = dss.Vsources.PU()
    commands = {
        ("p_kw", f"load.{load}"): (lambda x: f"edit load.{load} kw={kw + x} kvar={kvar}", 1),
        ("q_kvar", f"load.{load}"): (lambda x: f"edit load.{load} kw={kw} kvar={kvar + x}", 1),
        ("tap", f"transformer.{unit}"): (lambda x: plant.tap_command(unit, x), 0.2),
        ("vm_pu", "vsource.source"): (lambda x: f"vsource.source.pu={pu + x}", 1e-3),
    }
    magnitudes, angles = (
        plant.result.sensitivities(list(commands), of) for of in ("vm_pu", "va_deg")
    )
    for column, (command, step) in zip(magnitudes, commands.values(), strict=True):
        up, down = plant.voltages(command(step)), plant.voltages(command(-step))
        turned = np.angle(up * down.conj(), deg=True)
        for found, moved in ((magnitudes, np.abs(up) - np.abs(down)), (angles, turned)):
            expected = moved / (2 * step)
            assert np.abs(found[column] - expected).max() < 1e-3 * np.abs(expected).max(), column
