"""Which parts of a script run. A command in neither list is refused by name."""

# ruff: noqa: SIM905

# These build, change or solve the circuit.
RUN = frozenset(
    """
    select enable disable open close clear clearall reset init next sample var remove
    calcvoltagebases setkvbase setloadandgenkv setbusxy interpolate rotate buildy makebuslist
    reprocessbuses allocateloads capacity makeposseq reduce reconductor
    updatestorage finishtimestep cleanup
    _initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow
    """.split()
)

# These report, draw, write files or run programs, and leave the circuit as it is.
SKIPPED = frozenset(
    """
    show plot export save dump doscmd fileedit formedit alignfile cvrtloadshapes distribute top
    visualize di_plot comparecases yearlycurves closedi exportoverloads exportvviolations
    help comhelp about panel quit ? get classes userclasses summary totals _showcontrolqueue
    voltages currents powers seqvoltages seqcurrents seqpowers puvoltages totalpowers
    losses phaselosses cktlosses zsc zsc10 zsc012 zscrefresh ysc varvalues varnames variable
    vdiff nodediff nodelist allpceatbus allpdeatbus pstcalc relcalc uuids giscoords
    addbusmarker clearbusmarkers calcincmatrix calcincmatrix_o calclaplacian refine_buslevels
    connect disconnect wait //
    """.split()
)

SKIPPED_OPTIONS = frozenset(
    """
    editor tracecontrol demandinterval diverbose casename log recorder querylog overloadreport
    voltexceptionreport showexport showreports registryupdate dssvisualizationtool
    parallel cpu activeactor actorprogress concatenatereports
    """.split()
)

# Snapshots and time series. Harmonic, fault, dynamic, random and planning studies write files
# or leave the circuit disturbed, so a snapshot is solved in their place.
STEADY_MODES = ("s", "da", "du", "di", "y", "t", "p", "l")

FILE_PROPERTIES = frozenset({"csvfile", "pqcsvfile", "sngfile", "dblfile"})
LIBRARY_PROPERTIES = frozenset({"usermodel", "shaftmodel", "dynadll"})
SCREENED_PROPERTIES = FILE_PROPERTIES | LIBRARY_PROPERTIES | {"debugtrace", "action"}


def writes(kind: str, name: str, value: str) -> bool:
    """Whether setting this property would write a file."""
    if name != "action":
        return name == "debugtrace"
    if kind.endswith("shape"):
        return not value.lower().startswith("n")  # normalize
    if kind == "energymeter":
        return not value.lower().startswith(("a", "r"))  # allocate, reduce
    return kind == "monitor"
