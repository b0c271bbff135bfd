"""The components of power-grid-model 1.13's input data, and the attributes of each besides `id`."""

_BRANCH = "from_node to_node from_status to_status"
_TAP = "tap_side tap_pos tap_min tap_max tap_nom tap_size"
_POWER = "node status type p_specified q_specified"
_SENSORS = {
    "voltage": "u_sigma u_measured u_angle_measured",
    "power": "measured_terminal_type power_sigma p_measured q_measured p_sigma q_sigma",
    "current": "measured_terminal_type angle_measurement_type i_sigma i_angle_sigma i_measured "
    "i_angle_measured",
}


def _each(forms: str, parts: str) -> str:
    return " ".join(form.format(part) for form in forms.split() for part in parts.split())


_LISTS = {
    "node": "u_rated",
    "line": f"{_BRANCH} i_n " + _each("r{} x{} c{} tan{}", "1 0"),
    "asym_line": f"{_BRANCH} i_n c0 c1 "
    + _each("r_{} x_{} c_{}", "aa ba bb ca cb cc")
    + " "
    + _each("r_{} x_{}", "na nb nc nn"),
    "link": _BRANCH,
    "generic_branch": f"{_BRANCH} r1 x1 g1 b1 k theta sn",
    "transformer": f"{_BRANCH} {_TAP} u1 u2 sn i0 p0 i0_zero_sequence p0_zero_sequence clock "
    "uk uk_min uk_max pk pk_min pk_max "
    + _each("winding_{} r_grounding_{} x_grounding_{}", "from to"),
    "three_winding_transformer": f"{_TAP} i0 p0 clock_12 clock_13 "
    + _each("node_{} status_{} u{} sn_{} winding_{} r_grounding_{} x_grounding_{}", "1 2 3")
    + " "
    + _each("uk_{} uk_{}_min uk_{}_max pk_{} pk_{}_min pk_{}_max", "12 13 23"),
    "source": "node status u_ref u_ref_angle sk rx_ratio z01_ratio",
    "shunt": "node status g1 b1 g0 b0",
    **dict.fromkeys(("sym_load", "asym_load", "sym_gen", "asym_gen"), _POWER),
    **{
        f"{form}_{what}_sensor": f"measured_object {names}"
        for what, names in _SENSORS.items()
        for form in ("sym", "asym")
    },
    "transformer_tap_regulator": "regulated_object status control_side u_set u_band "
    "line_drop_compensation_r line_drop_compensation_x",
    "voltage_regulator": "regulated_object status u_ref q_min q_max",
    "fault": "status fault_type fault_phase fault_object r_f x_f",
}
ATTRIBUTES = {kind: frozenset(names.split()) for kind, names in _LISTS.items()}
