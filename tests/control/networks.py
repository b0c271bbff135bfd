"""A small unbalanced network with each thing that can be changed, and its estimate."""

import gridlens as gl


def town(
    works=600,
    houses=(60, 45, 52),
    roof=8,
    source=1.02,
    mill=1.02,
    tap=2,
    steps=1,
    tie=True,
    loop=False,
):
    net = gl.Network("town")
    for name in ("station", "pole", "regulated", "end", "hill"):
        net.add_bus(name, 20)
    net.add_bus("street", 0.4)
    net.add_source("grid", "station", vm_pu=source, va_deg=20, z_ohm=0.3 + 2j, z0_ohm=0.5 + 3j)
    net.add_line("feeder", "station", "pole", 1.2 + 0.8j, z0_ohm=2 + 3.1j, c_nf=400, rating_a=250)
    windings = [gl.Winding("pole", 20), gl.Winding("regulated", 20)]
    net.add_transformer("reg", windings, kva=5000, x_percent=1, no_load_loss_percent=0.2)
    net.add_regulator("reg", "reg")
    net.add_switch("tie", "regulated", "end", closed=tie)
    net.add_line("climb", "station", "hill", 3 + 6j, z0_ohm=5 + 14j)
    net.add_line("loop", "hill", "end", 2 + 2j, c_nf=100)
    net.set_closed("line.loop", loop)
    windings = [gl.Winding("end", 20, "delta"), gl.Winding("street", 0.4, "wye", shift_deg=150)]
    net.add_transformer("t1", windings, kva=400, x_percent=3.8, r_percent=1.1)
    net.add_capacitor("bank", "pole", kvar=300, steps=2, steps_closed=steps)
    net.add_load("works", "end", works, 200, connection="delta")
    net.add_load("houses", "street", houses, 40)
    net.add_generator("roof", "street", roof, phases="b")
    net.add_generator("mill", "hill", 300, vm_pu=mill)
    net.set_tap("transformer.reg", tap)
    return net


def estimated():
    """From exact readings of the town, on a model with other ratings and set points."""
    meas = gl.simulate(gl.power_flow(town()), gl.plans.full(town()), noise=False)
    return gl.estimate(town(works=50, houses=9, roof=90, source=0.98, mill=1.0), meas)
