"""A grid with voltage regulators, which power-grid-model has from version 1.13.

With that version, `python tests/peers/regulated_grid.py` prints the figures that the tests keep.
"""

import json


def grid(limited):
    """Regulators on two generators of one node, on a load, and on what is switched off."""
    line = {"from_status": 1, "to_status": 1, "r1": 1, "x1": 3, "c1": 1e-7, "tan1": 0}
    line |= {"r0": 3, "x0": 9, "c0": 1e-7, "tan0": 0}

    def appliance(number, node, p, q, status=1):
        row = {"id": number, "node": node, "status": status, "type": 0}
        return row | {"p_specified": p, "q_specified": q}

    def regulator(target, u_ref, low=None, high=None, status=1):
        limits = {"q_min": low, "q_max": high} if limited and low else {}
        row = {"id": 100 + target, "regulated_object": target, "status": status, "u_ref": u_ref}
        return row | limits

    data = {
        "node": [{"id": k, "u_rated": 2e4} for k in range(5)],
        "line": [line | {"id": 10 + k, "from_node": k, "to_node": k + 1} for k in range(4)],
        "source": [{"id": 20, "node": 0, "status": 1, "u_ref": 1.0}],
        "sym_gen": [
            appliance(30, 1, 1e6, 2e5),
            appliance(31, 3, 5e5, 1e5),
            appliance(32, 3, 5e5, 0, status=0),
        ],
        "asym_gen": [appliance(33, 1, [1e5, 2e5, 3e5], [0, 0, 0])],
        "sym_load": [appliance(40, 2, 2e6, 5e5), appliance(41, 4, 1e6, 3e5)],
        "asym_load": [appliance(42, 3, [2e5, 4e5, 3e5], [1e5, 0, 5e4])],
        "voltage_regulator": [
            regulator(30, 1.02, -1e6, 9e6),
            regulator(33, 1.02, -2e5, 4e5),
            regulator(31, 1.05, status=0),
            regulator(32, 1.05),
            regulator(41, 0.95, -5e5, 2e6),
        ],
    }
    return {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data}


if __name__ == "__main__":
    from power_grid_model import PowerGridModel
    from power_grid_model.utils import json_deserialize

    for limited, symmetric in ((False, True), (False, False), (True, True)):
        model = PowerGridModel(json_deserialize(json.dumps(grid(limited))))
        flow = model.calculate_power_flow(symmetric=symmetric, error_tolerance=1e-12)
        print(f"{limited=}, {symmetric=}:", flow["node"]["u_pu"][2:4].ravel().round(9).tolist())
        drawn = -flow["sym_gen"]["q"][0], -flow["asym_gen"]["q"][0], flow["sym_load"]["q"][1]
        print([round(float(q.sum()) / 1e3, 4) for q in drawn])
