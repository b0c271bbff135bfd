"""The command line.

A command is a module in `_COMMANDS`. Its docstring is its help, and it has `EXAMPLES`,
`configure(parser)` and `run(args, output)`, which returns the exit status.
"""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from importlib import metadata
from typing import Any

from gridlens._cli import (
    arguments,
    calibrate,
    convert,
    demo,
    diagnose,
    draft,
    estimate,
    monitor,
    observe,
    place,
    powerflow,
    simulate,
    stability,
    track,
)
from gridlens._cli.json_output import describe_error, json_lines
from gridlens._cli.saving import Output
from gridlens._cli.terminal import Status, remark
from gridlens._errors import GridlensError, InputError

_COMMANDS = {
    "calibrate": calibrate,
    "convert": convert,
    "demo": demo,
    "diagnose": diagnose,
    "estimate": estimate,
    "map": draft,
    "monitor": monitor,
    "observe": observe,
    "place": place,
    "powerflow": powerflow,
    "simulate": simulate,
    "stability": stability,
    "track": track,
}

_EPILOG = """\
examples:
  gridlens demo
  gridlens estimate feeder.dss meters.csv --out results
  gridlens estimate --help

exit status: 0 done, 1 no trustworthy result, 2 bad input"""

# The library's messages name keyword arguments, which are replaced by the matching flags.
_FLAGS = {
    r"\bdecimal='([.,])'": r"--decimal '\1'",
    r"\bday_first=True": "--day-first",
    r"\bday_first=False": "--no-day-first",
    r"\bserial_dates=True": "--serial-dates",
    r"\bserial_dates=False": "--no-serial-dates",
    r"\btime_zone=": "--time-zone ",
    r"\bgive (encoding|sheet)=": r"give --\1 ",
    r"\bmeter_map=": "--meter-map ",
    r"\binterval='(\w+)'": r"--interval \1",
    r"\bgood_quality=": "--good-quality ",
    r"^low_pu\b": "--low-pu",
    r"(^|(?<=below ))high_pu\b": "--high-pu",
    r"^max_loading_percent\b": "--max-loading-percent",
}


def main(argv: Sequence[str] | None = None) -> int:
    try:
        return _run(argv)
    except KeyboardInterrupt:
        remark("gridlens: interrupted")
        return Status.INTERRUPTED
    except BrokenPipeError:
        _drop_unsent_output()
        return Status.PIPE_CLOSED
    except OSError as error:
        _drop_unsent_output()
        remark(f"gridlens: error: {error}")
        return Status.BAD_INPUT


def _run(argv: Sequence[str] | None) -> int:
    parser = _parser()
    try:
        args = parser.parse_args(argv)
        if args.command is None:
            parser.print_help(sys.stderr)
            return Status.BAD_INPUT
        output = Output(args.out, args.json)
        if not output.as_json:
            return _answer(args, output)[0]
        with redirect_stdout(None):
            status, error = _answer(args, output)
        head = {"command": args.command, "status": int(status), "error": error}
        notes = {"warnings": list(dict.fromkeys(output.warnings)), "summary": output.summary}
        for line in json_lines(head | notes, output.tables):
            print(line)
        return status
    finally:
        if sys.stdout is not None:
            sys.stdout.flush()  # here a closed pipe can be caught, and at exit it cannot


def _answer(args: argparse.Namespace, output: Output) -> tuple[int, dict[str, Any] | None]:
    """Runs the command, and gives its exit status and any error."""

    def warn(message: object, *_: object, **__: object) -> None:
        output.warnings.append(_with_flags(str(message)))
        remark(f"warning: {output.warnings[-1]}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = warn
            output.limits = arguments.operating_limits(args)
            return int(_COMMANDS[args.command].run(args, output)), None
    except (GridlensError, MemoryError) as error:
        message = "there is not enough memory" if isinstance(error, MemoryError) else str(error)
        message = _with_flags(message)
        remark(f"gridlens: error: {message}")
        output.summary, output.tables = {}, {}
        status = Status.BAD_INPUT if isinstance(error, InputError) else Status.UNTRUSTWORTHY
        return status, describe_error(error, message)


def _with_flags(message: str) -> str:
    for keyword, flag in _FLAGS.items():
        message = re.sub(keyword, flag, message)
    return message


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog="gridlens",
        description="State estimation for unbalanced feeders and meshed transmission grids.",
        epilog=_EPILOG,
        formatter_class=layout,
        allow_abbrev=False,
    )
    parser.set_defaults(out=None, json=False)
    parser.add_argument("--version", action="version", version=f"gridlens {_version()}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=(module.__doc__ or "").partition("\n")[0],
            description=module.__doc__,
            epilog="\n  ".join(["examples:", *module.EXAMPLES]),
            formatter_class=layout,
            allow_abbrev=False,
        )
        module.configure(command)
    return parser


def _version() -> str:
    try:
        return metadata.version("gridlens")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _drop_unsent_output() -> None:
    """Discards standard output, which Python would otherwise fail to flush again at exit."""
    with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), 1)
