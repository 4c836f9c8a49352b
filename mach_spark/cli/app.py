"""Parse the command line and the job file, run one command and print its outcome.

A command's module has `configure(parser)`, `REQUIRED` (the arguments that it can't do without)
and `run(**arguments) -> Outcome`, or an iterator of those if it keeps running. Arguments that were
not given are not passed.
"""

import argparse
import atexit
import gc
import importlib
import io
import json
import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any, NoReturn

from mach_spark import __version__, words
from mach_spark.errors import InputError

COMMANDS = {
    "detect": "find the incidents in a table, and carry on with each next window",
    "explain": "rank the hosts and series that changed in a range of time",
    "mute": "keep detect from paging for some hosts or series",
    "rollback": "undo the last windows of detect or of a stream",
    "decompose": "fit a Tucker model to a tensor or a table",
    "impute": "fill the gaps of a table with a model's values",
    "prepare": "turn a table into a stored tensor with labels",
    "sample": "store MACH's sample of a tensor",
    "evaluate": "measure a model against data, another model or Theorem 1",
    "score": "find the hosts and times that depart from a model",
    "update": "fold a new time window into a model",
    "stream": "score and update as files arrive",
    "report": "draw a model and its scores in one HTML file",
    "export": "write a model or its reconstruction for other tools",
    "generate": "write synthetic data",
    "interval": "run one step of a scheduled job for one data interval",
    "demo": "find planted incidents in a synthetic fleet",
}
# In a URL that was mistyped, and is quoted as a path or as an unknown argument.
_PASSWORD = re.compile(r"(\w):[^\s/@:]+@")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 2 for bad arguments or input, 3 for `--fail-on`, and 1 otherwise."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # Labels may be in any script.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Looking for garbage among the libraries' objects, early and at exit, outlasts a small job.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        command, arguments = _parse(list(sys.argv[1:] if argv is None else argv))
        as_json, quiet, verbose = (arguments.pop(n, False) for n in ("json", "quiet", "verbose"))
        quiet = quiet or "every" in arguments  # A service logs only what goes wrong.
        with _logging(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO):
            outcomes = command.run(**arguments)
            for outcome in outcomes if isinstance(outcomes, Iterator) else [outcomes]:
                lines = map(words.printable, outcome.lines)
                print(json.dumps(outcome.record) if as_json else "\n".join(lines), flush=True)
    except InputError as error:
        return _fail(error.for_command_line, 2)
    except BrokenPipeError:  # The reader has gone, as with `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("out of memory; set --memory to what this machine has free", 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    return outcome.status


def _fail(message: str, status: int) -> int:
    message = _PASSWORD.sub(r"\1:***@", message)
    lines = map(words.printable, f"mach-spark: error: {message}".split("\n"))
    print("\n".join(lines), file=sys.stderr)
    return status


def _parse(argv: list[str]) -> tuple[ModuleType, dict[str, Any]]:
    if not argv or argv[0] not in COMMANDS:
        top = _Parser(prog="mach-spark", description="Tucker decomposition of large tensors.")
        top.add_argument("--version", action="version", version=f"mach-spark {__version__}")
        listing = top.add_subparsers(metavar="COMMAND", required=True)
        for name, purpose in COMMANDS.items():
            listing.add_parser(name, help=purpose)
        top.parse_args(argv or ["--help"])
    command, parser = _command(argv[0])
    arguments = vars(parser.parse_intermixed_args(argv[1:]))
    if "config" in arguments:
        arguments = _job_file(arguments.pop("config"), argv[0], arguments)
    for action in parser._actions:
        if action.dest in command.REQUIRED and action.dest not in arguments:
            parser.error(f"{_spelling(action)} is required")
    return command, arguments


def _command(name: str) -> tuple[ModuleType, argparse.ArgumentParser]:
    command = importlib.import_module(f"mach_spark.cli.{name}")
    parser = _Parser(
        prog=f"mach-spark {name}",
        description=f"{COMMANDS[name][0].upper()}{COMMANDS[name][1:]}.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    command.configure(parser)
    group = parser.add_argument_group("general")
    group.add_argument("--config", metavar="FILE.toml", help="read options from a job file")
    group.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    group.add_argument("--quiet", action="store_true", help="log only warnings")
    group.add_argument("--verbose", action="store_true", help="also log each step's time")
    return command, parser


def _accepted(name: str) -> dict[str, argparse.Action]:
    """A command's arguments by the keys that a job file has for them."""
    actions = [a for a in _command(name)[1]._actions if a.dest not in ("help", "config")]
    return {_spelling(a).lstrip("-").lower().replace("-", "_"): a for a in actions}


def _spelling(action: argparse.Action) -> str:
    return action.option_strings[0] if action.option_strings else str(action.metavar)


def _job_file(path: str, name: str, given: dict[str, Any]) -> dict[str, Any]:
    """Top-level keys go to each command that takes them, and a [command] table to that one."""
    import tomllib

    try:
        with open(path, encoding="utf-8-sig") as file:
            job = tomllib.loads(file.read())
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the job file {path}: {error}") from error
    own = job.get(name) if isinstance(job.get(name), dict) else {}
    shared = {k: v for k, v in job.items() if not (k in COMMANDS and isinstance(v, dict))}
    accepted, arguments = _accepted(name), {}
    for key, value in (shared | (own or {})).items():
        spelled = key.replace("-", "_")
        if action := accepted.get(spelled):
            if (action.nargs == 0) != isinstance(value, bool):
                rule = "is true or false" if action.nargs == 0 else "needs a value"
                raise InputError(f"{key!r} in {path} {rule}, not {value!r}")
            arguments[action.dest] = value if isinstance(value, bool | list) else str(value)
        elif key not in shared or not any(spelled in _accepted(other) for other in COMMANDS):
            raise InputError(f"{path} has the unknown option {key!r}; see mach-spark {name} --help")
    if given.keys() & {"ranks", "max_error"}:
        arguments = {k: v for k, v in arguments.items() if k not in ("ranks", "max_error")}
    return arguments | given


@contextmanager
def _logging(level: int) -> Iterator[None]:
    log, handler = logging.getLogger("mach_spark"), logging.StreamHandler(sys.stderr)
    before = log.level
    log.addHandler(handler)
    log.setLevel(level)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(before)
