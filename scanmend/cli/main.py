"""The `scanmend` command starts here. It imports nothing slow until it has parsed the arguments."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from scanmend.cli import archive, compare, detect, edit, fetch, pipelines, replay, restore, verify
from scanmend.cli.display import say, saying_warnings
from scanmend.errors import InputError, is_passing, with_file

COMMANDS = (restore, detect, edit, archive, verify, replay, compare, pipelines, fetch)
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130


class OneLineErrorParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say(f"error: {message} (see {self.prog} --help)")
        sys.exit(BAD_INPUT)


def program() -> int:
    """Run `main` with settings that only a whole process may change.

    Garbage collection is put off, because the imports make so many objects that a collection takes a second.
    """
    os.environ["DASK_ARRAY__QUERY_PLANNING"] = "False"  # whatever the user has set for other programs
    gc.set_threshold(500_000)  # more than the imports make, so a small picture is done before the first collection
    gc.callbacks.append(lambda *_: gc.set_threshold(200_000, 20, 20))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a scheduler's locale may lack a file name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return main(owns_process=True)
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None, *, owns_process: bool = False) -> int:
    """Run a command. Only one that `owns_process` may fork, since another program may have threads."""
    parser = OneLineErrorParser(
        prog="scanmend", description="Repair dust, scratches, tears and unwanted objects in images."
    )
    parser.add_argument("--version", action="version", version=f"scanmend {version('scanmend')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in COMMANDS:
        # Abbreviated flags would stop working whenever a later release added a similar one.
        name = command.__name__.rpartition(".")[2]
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__, allow_abbrev=False)
        command.declare(subparser)
        subparser.set_defaults(run=command.run, owns_process=owns_process)
    args = parser.parse_args(arguments)
    try:
        with saying_warnings():
            return int(args.run(args))
    except (OSError, MemoryError) as error:
        say(f"failed: {with_file(error)}")
        return FAILED
    except InputError as error:
        say(f"error: {error}")
        return BAD_INPUT
    except KeyboardInterrupt:
        say("interrupted")
        return INTERRUPTED
    except Exception as error:
        if not is_passing(error):
            raise
        say(f"failed: {with_file(error)}")
        return FAILED
