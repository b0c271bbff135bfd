"""pandapower's own lists of tables, columns and networks: nothing in them is passed over."""

import inspect
import re
from collections import defaultdict
from pathlib import Path
from typing import get_args

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import simbench
from pandapower import networks
from pandapower.estimation import estimate
from pandapower.estimation.state_estimation import ALLOWED_OPT_VAR
from pandapower.pp_types import MeasurementType

import gridlens as gl
from gridlens._io.formats.components import Components
from gridlens._io.formats.pandapower import tables
from tests.peers import pandapower_examples as peer

PAGE = (Path(__file__).parents[2] / "docs/guides/pandapower.md").read_text(encoding="utf-8")
MAKERS = {
    "line": pp.create_line_from_parameters,
    "trafo": pp.create_transformer_from_parameters,
    "trafo3w": pp.create_transformer3w_from_parameters,
}
NOT_COLUMNS = {"net", "index", "kwargs", "geodata", "coords", "meas_type", "check_existing"}


def quoted(text):
    return set(re.findall(r"`(\w+)`", text))


def their_columns():
    """By table: those of an empty network, and the optional ones that its maker takes."""
    for kind, table in pp.create_empty_network().items():
        if isinstance(table, pd.DataFrame) and not kind.startswith(("_", "res_")):
            make = MAKERS.get(kind) or getattr(pp, f"create_{kind}", None)
            taken = set(inspect.signature(make).parameters) if make else set()
            yield kind, set(table.columns) | taken - NOT_COLUMNS


@pytest.fixture
def columns_read(monkeypatch):
    asked = defaultdict(set)
    for name, method in (("given", Components.given), ("cells", Components.cells)):

        def spy(table, column, *more, read=method):
            asked[table.kind].add(column)
            return read(table, column, *more)

        monkeypatch.setattr(Components, name, spy)
    net = peer.ring()
    pp.create_gen(net, 1, 1)
    pp.create_transformer(net, 2, pp.create_bus(net, 20), "25 MVA 110/20 kV")
    pp.create_transformer3w(net, 2, 3, pp.create_bus(net, 10), "63/25/38 MVA 110/20/10 kV")
    net.trafo["tap2_changer_type"], net.line["temperature_degree_celsius"] = "Ratio", 20.0
    net.trafo["tap_dependency_table"], net.trafo["id_characteristic_table"] = True, 0
    net.trafo3w["tap_dependency_table"], net.trafo3w["id_characteristic_table"] = True, 0
    pp.create_shunt(net, 1, 1, step_dependency_table=True, id_characteristic_table=0)
    values = dict.fromkeys([c for k in ("trafo", "trafo3w") for c in net[k] if "vk" in c], 5.0)
    row = {"id_characteristic": [0], "step": 0, "voltage_ratio": 1.0, "angle_deg": 0.0}
    net["trafo_characteristic_table"] = pd.DataFrame(row | values)
    net["shunt_characteristic_table"] = pd.DataFrame(row | {"step": 1, "p_mw": 0, "q_mvar": 1})
    pp.set_user_pf_options(net, consider_line_temperature=True)
    with peer.quietly():
        pp.create_measurement(net, "p", "line", 1, 1, 0, "from")
        gl.read_measurements(net, gl.read_network(net))
        net.trafo3w["in_service"] = net.trafo["in_service"] = net.line["in_service"] = False
        net.ext_grid["in_service"] = False
        gl.read_network(net, balanced=False)
    return asked


def test_each_column_is_read_or_listed_as_having_no_effect(columns_read):
    section = PAGE.partition("## Tables and columns")[2]
    everywhere, _, table = section.partition("| table | becomes | no effect |")
    rows = [line.split("|")[1:-1] for line in table.partition("\n\n")[0].splitlines()[2:]]
    listed = {kind: row[2] for row in rows for kind in quoted(row[0])}
    for kind, columns in their_columns():
        assert kind in tables.READ + tables.WITHOUT_EFFECT
        assert (listed[kind].strip() == "All") == (kind in tables.WITHOUT_EFFECT)
        if kind in tables.READ:
            unread = columns - columns_read[kind] - quoted(everywhere)
            assert unread <= quoted(listed[kind]), kind


def test_each_measurement_type_and_keyword_is_documented():
    keywords = set(inspect.signature(estimate).parameters)
    assert keywords == set(inspect.signature(gl.estimate_pandapower).parameters)
    assert keywords - {"net", "opt_vars"} | ALLOWED_OPT_VAR <= quoted(PAGE)
    assert set(get_args(MeasurementType)) <= quoted(PAGE)


@pytest.mark.parametrize(
    "name",
    ["create_cigre_network_lv", "create_cigre_network_hv", "kb_extrem_dorfnetz", "case145"],
)
def test_example_networks(name):
    with peer.quietly():
        net = peer.solved(getattr(networks, name)())
    flow = gl.power_flow(gl.read_network(net))
    assert np.abs(flow.voltage - peer.voltages(net.res_bus.loc[net.bus.index])).max() < 1e-8


def test_a_simbench_network_with_switches_and_storage():
    with peer.quietly():
        net = peer.solved(simbench.get_simbench_net("1-MV-rural--2-sw"))
    flow = gl.power_flow(gl.read_network(net))
    assert np.abs(flow.voltage - peer.voltages(net.res_bus.loc[net.bus.index])).max() < 1e-8
