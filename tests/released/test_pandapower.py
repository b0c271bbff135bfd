"""The part of a user's program for release 0.1.0 that needs pandapower."""

import pandapower as pp

import gridlens as gl


def test_a_pandapower_network_is_estimated_in_place_and_read():
    grid = pp.create_empty_network()
    a, b = pp.create_bus(grid, 20), pp.create_bus(grid, 20)
    pp.create_ext_grid(grid, a)
    pp.create_load(grid, b, 1)
    pp.create_line_from_parameters(grid, a, b, 1, 0.3, 0.3, 0, 1)
    for kind, value, bus in [("v", 1.0, a), ("p", 1.0, b), ("q", 0.2, b)]:
        pp.create_measurement(grid, kind, "bus", value, 0.01, bus)
    assert isinstance(gl.estimate_pandapower(grid), gl.Result)
    assert grid.res_bus_est["vm_pu"].between(0.98, 1.01).all()

    net = gl.read_network(grid)
    assert (
        gl.estimate(net, gl.read_measurements(grid, net)).buses["vm_pu"].between(0.98, 1.02).all()
    )
