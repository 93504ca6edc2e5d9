"""The `ftr` command. Each subcommand imports what it needs when it runs, so that start-up stays quick."""

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from pkgutil import iter_modules

import pipelines.commands
from ftr_assets.errors import InputError, MarketError, Problem

_EPILOG = """Start with `ftr demo` or `ftr init DIR`. `ftr COMMAND --help` lists a command's options.
Exit status: 0 done, 1 a check or a solve failed, 2 bad input or usage."""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ftr",
        description="Run and study a market in financial transmission rights.",
        epilog=_EPILOG,
    )
    parser.add_argument("--version", action="version", version=f"ftr-market {version('ftr-market')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in iter_modules(pipelines.commands.__path__):
        import_module(f"pipelines.commands.{module.name}").register(commands)
    # argparse has no public way to sort its help.
    commands._choices_actions.sort(key=lambda action: action.dest)
    return parser


def _as_typed(problem: Problem, options: argparse.Namespace) -> str:
    """A function names its argument `path`, which the user of the command knows as `--path`."""
    is_option = f"--{problem.file}" in options.parser._option_string_actions
    is_file = Path(problem.file) in vars(options).values()
    return "--" * (is_option and not is_file) + str(problem)


def main(arguments: Sequence[str] | None = None) -> int:
    # The matrices are small or sparse, so a second BLAS thread only spins and takes a core from the rest.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and Dagster make objects by the million and few cycles, so the default collects in vain.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # the collections at exit would take a tenth of a short command
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's encoding
    parser = build_parser()
    if not (sys.argv[1:] if arguments is None else arguments):
        parser.print_help(sys.stderr)
        return 2
    options = parser.parse_args(arguments)
    try:
        return int(options.run(options) or 0)
    except InputError as error:
        count, text = len(error.problems), "\n".join(_as_typed(each, options) for each in error.problems)
        print(text if count == 1 else f"{text}\n{count} problems in the inputs.", file=sys.stderr)
        return 2
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (MarketError, OSError) as error:
        print(f"ftr: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("ftr: interrupted", file=sys.stderr)
        return 130
