"""The folders in data/ are files that users hold, and must go on reading as they do."""

import shutil
from dataclasses import replace
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import gridlens as gl
from gridlens._io.formats.network_tables.schema import TABLES
from gridlens._io.formats.network_tables.template import write_template
from gridlens._network import elements as el
from gridlens._network.network import circuit_of
from tests.peers import matpower

DATA = Path(__file__).parent / "data"
FORMS = pytest.mark.parametrize("name", ["tables", "tables.xlsx"])


def assert_round_trip(network, path):
    gl.write_network(network, path)
    again = gl.read_network(path)
    assert again == network
    assert (again.bus_names, again.element_names) == (network.bus_names, network.element_names)


@pytest.fixture
def folder(tmp_path):
    write_template(tmp_path / "net")
    return tmp_path / "net"


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


@FORMS
@pytest.mark.parametrize("sample", ["balanced_v1", "unbalanced_v1", "lines_v2", "admittances_v3"])
def test_every_record_and_field_survives(sample, name, tmp_path):
    assert_round_trip(gl.read_network(DATA / f"{sample}.json"), tmp_path / name)


@pytest.mark.parametrize(
    ("sample", "version"), [("unbalanced_v1", 1), ("lines_v2", 2), ("admittances_v3", 3)]
)
def test_the_lowest_version_that_holds_the_network_is_written(sample, version, tmp_path):
    gl.write_network(gl.read_network(DATA / f"{sample}.json"), tmp_path / "net")
    assert list(pd.read_csv(tmp_path / "net/network.csv")["version"]) == [version]


def test_version_1_opens():
    network = gl.read_network(DATA / "tables_v1")
    assert network == gl.read_network(DATA / "unbalanced_v1.json")


@FORMS
def test_public_networks_survive(name, tmp_path, feeders):
    (script,) = feeders.rglob("IEEE13Nodeckt.dss")
    for source in (script, matpower.path("case89pegase")):
        assert_round_trip(gl.read_network(source), tmp_path / name)  # the second replaces the first


@FORMS
def test_awkward_names_and_conductors_survive(name, tmp_path):
    names = ["=1+1", "-5", "007", "7", "1e3", "NA", "Total", "# x", "'=q", 'a,"b";', "電", "name"]
    network = gl.Network("=cmd")
    for bus in names:
        network.add_bus(bus, 0.1 + 0.2)
        network.add_load(bus, bus, [1 / 3, -2e-17, 3e22], 1.0)
    network.add_source("grid", "7")
    windings = [
        gl.Winding("7", 0.3, "ungrounded_wye"),
        gl.Winding("007", 0.3, "delta", shift_deg=150),
    ]
    network.add_transformer("t", windings, kva=10, x_percent=4)
    network._model.add(el.Injection("+odd.load", "7", ((0, 2), (1, 12)), (1, 2), in_service=False))
    assert_round_trip(network, tmp_path / name)
    if name.endswith("xlsx"):
        sheets = openpyxl.load_workbook(tmp_path / name)
        assert "f" not in {cell.data_type for sheet in sheets for row in sheet for cell in row}
        assert sheets["buses"]["A2"].value == "=1+1"


@FORMS
def test_a_name_that_no_cell_holds_is_refused_and_nothing_is_written(name, tmp_path):
    network = gl.cases.load("feeder33")
    network.add_bus("a\rb", 1)
    with pytest.raises(gl.InputError, match="write JSON instead"):
        gl.write_network(network, tmp_path / name)
    assert not list(tmp_path.iterdir())


@FORMS
def test_the_template_is_what_the_builder_makes_and_its_readings_fit(name, tmp_path):
    net = gl.Network("example", frequency_hz=50)
    for bus in [("head", 11, 0, 0), ("works", 11, 1, 0), ("farm", 11, 2, 1), ("shop", 0.4, 1, -1)]:
        net.add_bus(*bus[:2], x=bus[2], y=bus[3])
    net.add_source("grid", "head", 1.02)
    net.add_line("main", "head", "works", 0.6 + 0.7j, z0_ohm=1.2 + 2.4j, c_nf=20, rating_a=300)
    spur = [[0.9 + 1.1j, 0.2 + 0.4j], [0.2 + 0.4j, 0.9 + 1.1j]]
    net.add_line("spur", "works", "farm", spur, phases="ab", rating_a=100)
    windings = [gl.Winding("works", 11, "delta"), gl.Winding("shop", 0.4)]
    net.add_transformer("t1", windings, kva=250, x_percent=4, r_percent=1.2)
    net.add_capacitor("c1", "works", 150)
    net.add_load("farm", "farm", 80, 25, phases="ab", connection="delta")
    net.add_load("shop", "shop", [50, 40, 30], [15, 12, 9])
    net.add_generator("solar", "works", 30, phases="c")
    path = tmp_path / name
    write_template(path)
    assert gl.read_network(path) == net
    result = gl.estimate(net, path if path.suffix else path / "readings.csv")
    assert abs(result.voltage - gl.power_flow(net).voltage).max() < 1e-4


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_tables_as_a_european_spreadsheet_saves_them(folder, encoding):
    edit(folder / "network.csv", "example", "São João")
    clean = gl.read_network(folder)
    for path in list(folder.iterdir()):
        header, body = (
            path.read_text("utf-8-sig").replace(",", ";").replace(".", ",").split("\n", 1)
        )
        header = header.replace("_bus", " bus").replace("base_kv", "base (kV)").title()
        total = {"loads": "Total;;;;200;\n", "buses": "TOTAL;33,4;4;0\n"}.get(path.stem, "")
        path.unlink()
        text = f"Rede\n\n{header};Notes\n{body.replace('false', 'FALSO')}\n{total}"
        path.with_name(path.name.upper()).write_text(text, encoding)
    assert gl.read_network(folder) == clean


def test_an_ambiguous_number_is_settled_in_the_network_table(tmp_path):
    (tmp_path / "buses.csv").write_text("name;base_kv\na;12.470\n")
    header = "format;version;balanced;base_mva;frequency_hz;decimal\ngridlens-tables;1;yes;1;60;"
    (tmp_path / "network.csv").write_text(header)
    with pytest.raises(gl.InputError, match=r"row 2, column 'base_kv'.*a column 'decimal'"):
        gl.read_network(tmp_path)
    (tmp_path / "network.csv").write_text(header + ".")
    assert circuit_of(gl.read_network(tmp_path)).model.buses["a"].base_kv == 12.47


def test_all_problems_come_together_and_none_follows_from_another(folder):
    edit(folder / "buses.csv", "farm,11", "farm,eleven")
    edit(folder / "lines.csv", "head,works", "head,wroks")
    edit(folder / "lines.csv", "300,false", "300,maybe")
    edit(folder / "loads.csv", "50 | 40 | 30", "50 | 40")
    edit(folder / "capacitors.csv", "wye", "detla")
    with pytest.raises(gl.InputError) as caught:
        gl.read_network(folder)
    assert (Path(caught.value.file).name, caught.value.row) == ("buses.csv", 4)
    lines = str(caught.value).splitlines()
    ends = ["not a number", "not 'maybe'", "did you mean works?", "mean delta?", "between them"]
    assert [line.endswith(end) for line, end in zip(lines, ends, strict=True)] == [True] * 5
    assert "loads.csv, row 3, column 'p_kw'" in lines[-1]


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("network", "tables,1", "tables,4", "upgrade gridlens"),
        ("network", "gridlens-tables", "mine", "expected gridlens-tables"),
        ("network", ",50", ",0", "must be positive"),
        ("lines", "rating_a", "ratng_a", "did you mean rating_a"),
        ("lines", "c_nf", "length_km", "not one of the table's columns"),
        ("lines", "r_ohm", "r_ohm (ohm/km)", "the header says ohm/km"),
        ("lines", "spur", "MAIN", "defined twice"),
        ("lines", "0.9 | 0.2 0.9", "", "no switch needs a number"),
        ("lines", "0.9 | 0.2 0.9", "0.9 0.1 | 0.9", "2 rows"),
        ("lines", "abc", "123", "not a list of phases"),
        ("loads", ",80,", ",#N/A,", "finite number"),
        ("buses", "base_kv", "x", "column 'base_kv': this column is missing"),
        ("transformers", "0.4,delta", "400,delta", "does not suit bus shop"),
    ],
)
def test_a_mistake_is_named(folder, table, old, new, message):
    edit(folder / f"{table}.csv", old, new)
    with pytest.raises(gl.InputError, match=message):
        gl.read_network(folder)


def test_a_table_under_another_name_is_never_passed_over(folder):
    shutil.move(folder / "loads.csv", folder / "load.csv")
    with pytest.raises(gl.InputError, match="did you mean loads"):
        gl.read_network(folder)
    shutil.move(folder / "load.csv", folder / "customers.csv")
    with pytest.warns(gl.GridlensWarning, match="customers.csv"):
        gl.read_network(folder)


def test_a_workbooks_problem_names_its_sheet(tmp_path):
    write_template(tmp_path / "net.xlsx")
    book = openpyxl.load_workbook(tmp_path / "net.xlsx")
    book["transformers"]["J2"].value, book["transformers"]["J2"].number_format = 0.04, "0%"
    book.save(tmp_path / "net.xlsx")
    with pytest.raises(
        gl.InputError, match="sheet 'transformers', row 2, column 'x_percent': '4%'"
    ):
        gl.read_network(tmp_path / "net.xlsx")


def test_a_regulator_stays_after_its_transformer(tmp_path):
    gl.write_network(gl.read_network(DATA / "unbalanced_v1.json"), tmp_path)
    path = tmp_path / "regulators.csv"
    pd.read_csv(path).assign(order=-1).to_csv(path, index=False)
    assert_round_trip(gl.read_network(tmp_path), tmp_path / "net.json")


def test_anothers_tables_are_not_replaced(tmp_path):
    (tmp_path / "buses.csv").write_text("mine")
    with pytest.raises(gl.InputError, match="no network's folder"):
        gl.write_network(gl.cases.load("ieee30"), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_matrix_that_is_not_quite_symmetric_is_kept_so(tmp_path):
    network = gl.cases.load("feeder33")
    line = circuit_of(network).model.all_of(el.Line)[0]
    network._edit().put(replace(line, z_ohm=(line.z_ohm[0], 1e-18j, *line.z_ohm[2:])))
    assert_round_trip(network, tmp_path)


def test_the_manual_names_every_column():
    page = (DATA.parents[2] / "docs/reference/network-files.md").read_text("utf-8")
    names = {name for table, layout in TABLES.items() for name in (table, *layout.columns)}
    assert not {name for name in names if f"`{name}`" not in page}


@pytest.mark.parametrize("cell", ["150 140 130", '"150,140,130"', "5 140 130.5", "-150 140 130"])
def test_phases_that_run_together_are_not_thousands(folder, cell):
    edit(folder / "loads.csv", "50 | 40 | 30", cell)
    with pytest.raises(gl.InputError, match=r"column 'p_kw'.*may be one number or several"):
        gl.read_network(folder)


@pytest.mark.parametrize(("cell", "total"), [("1 500", 1500), ("1 200 000", 1.2e6), ("1500", 1500)])
def test_thousands_that_cannot_be_phases_are_read(folder, cell, total):
    edit(folder / "loads.csv", "50 | 40 | 30", cell)
    shop = circuit_of(gl.read_network(folder)).model.elements["load.shop"]
    assert sum(shop.kva).real == pytest.approx(total)
