"""`loading_percent` against pypowsybl's permanent limits, and its violations of them."""

import re

import numpy as np
import pandas as pd
import pypowsybl as pb
import pytest

import gridlens as gl
from tests.peers import powsybl as peer

TERMINALS = {"NONE": 1, "": 1, "ONE": 1, "TWO": 2, "THREE": 3}
ROOT_3 = 3**0.5


def branches_of(source):
    """By pypowsybl's id and the terminal, with each rating in amperes."""
    branches = gl.power_flow(gl.read_network(source)).branches
    branches["id"] = branches["element"].str.partition(".")[2]
    branches["rating"] = 100 * branches["i_a"] / branches["loading_percent"]
    return branches.set_index(["id", "terminal"]).sort_index()


def add_limits(network, rows, **more):
    limits = pd.DataFrame(rows, columns=["element_id", "side", "type", "value"])
    limits = limits.assign(name="permanent", acceptable_duration=-1, **more)
    network.create_loading_limits(limits.set_index("element_id"))


@pytest.mark.parametrize("name", ["MicroGrid", "MicroGrid3", "MiniGrid", "SmallGrid"])
def test_each_permanent_limit_of_a_cgmes_file_is_its_terminals_rating(grids, name):
    path = grids / f"cgmes/{name}.zip"
    limits = peer.load(path).get_loading_limits().reset_index()
    limits = limits.query("acceptable_duration == -1 and element_type != 'TIE_LINE'")
    places = list(zip(limits["element_id"], limits["side"].map(TERMINALS), strict=True))
    ours = branches_of(path).loc[places]
    live = (ours["i_a"] > 0).to_numpy()
    assert live.mean() > 0.8
    assert ours["loading_percent"].notna().all()
    np.testing.assert_allclose(ours["rating"][live], limits["value"][live])


def test_the_overloads_are_pypowsybls_violations():
    """Each branch gets limits that one terminal in turn exceeds by 2%, or that none does."""
    network = peer.solve(peer.random_grid(0))
    rows, tables = [], {"lines": "12", "2_windings_transformers": "12"}
    for table, sides in (
        tables | {"3_windings_transformers": "123", "boundary_lines": [""]}
    ).items():
        for k, (name, row) in enumerate(getattr(network, f"get_{table}")().iterrows()):
            for number, side in enumerate(sides):
                amperes = row[f"i{side}"] * (0.98 if k % 3 == number or name == "half_2" else 1.5)
                word = ["ONE", "TWO", "THREE"][number] if side else "NONE"
                rows += [(name, word, "CURRENT", amperes)] if amperes > 1 else []
    add_limits(network, rows)
    net = gl.read_network(network)
    ours = gl.estimate(net, peer.flows_and_injections(network)).branches
    ours = set(ours["element"][ours["loading_percent"] > 100].str.partition(".")[2])
    found = pb.security.create_analysis().run_ac(network).limit_violations.reset_index()
    theirs = set(found.query("limit_type == 'CURRENT'")["subject_id"])
    assert len(theirs) > 8
    assert {"tie", "abroad"} < theirs
    assert ours == {"half_2" if name == "tie" else name for name in theirs}


def test_each_kind_of_limit_and_its_absence():
    network = peer.random_grid(0)
    add_limits(
        network,
        [
            ("ab", "ONE", "CURRENT", 500),
            ("ab", "TWO", "APPARENT_POWER", 400),
            ("cd", "TWO", "ACTIVE_POWER", 200),
            ("even", "ONE", "CURRENT", 700),
            ("even", "TWO", "CURRENT", 600),
            ("first", "TWO", "CURRENT", 900),
            ("first", "TWO", "APPARENT_POWER", 1000),
            ("star", "THREE", "APPARENT_POWER", 30),
            ("half_1", "NONE", "CURRENT", 800),
            ("half_2", "NONE", "CURRENT", 850),
        ],
    )
    add_limits(network, [("dg", "ONE", "CURRENT", 300)], group_name="summer")
    add_limits(network, [("dg", "ONE", "CURRENT", 350)], group_name="winter")
    network.update_lines(id="dg", selected_limits_group_1="winter")
    rating = branches_of(network)["rating"]
    for name, amperes in {
        "ab": [500, 400e3 / 380 / ROOT_3],
        "cd": [np.nan, 200e3 / 225 / ROOT_3],
        "even": [600, 600],  # a line with equal shunts has one rating
        "dg": [350, np.nan],
        "first": [300e3 / 395 / ROOT_3, 900],
        "table_phase": [300e3 / 395 / ROOT_3, 300e3 / 228 / ROOT_3],
        "star": [90e3 / 230 / ROOT_3, np.nan, 30e3 / 20 / ROOT_3],
        "half_1": [800, np.nan],
        "half_2": [850, np.nan],
        "abroad": [np.nan, np.nan],
    }.items():
        np.testing.assert_allclose(rating[name], amperes, err_msg=name)


@pytest.mark.parametrize("name", ["IEEE_14_bus.raw", "IEEE_14_bus_nodeBreaker_rev35.raw"])
def test_psses_first_rating_counts_and_zero_is_none(grids, tmp_path, name):
    text, unrated = (grids / "psse" / name).read_text(), r"(?: +0\.00,){3}"
    text = re.sub(rf"(0\.05280,(?: +'',)?){unrated}", r"\1 150, 160, 170,", text)
    text = re.sub(rf"(0\.97800, +0\.000, +0\.000,){unrated}", r"\1 20, 30, 40,", text)
    (tmp_path / name).write_text(text)
    rating = branches_of(tmp_path / name)["rating"].dropna()
    assert rating.index.tolist() == [(key, k) for key in ("L-1-2-1", "T-4-7-1") for k in (1, 2)]
    np.testing.assert_allclose(rating, np.repeat([150e3, 20e3], 2) / 138 / ROOT_3)
