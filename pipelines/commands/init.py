"""`ftr init`: writes a market folder to edit."""

import sys
from argparse import Namespace
from pathlib import Path

from ftr_assets.errors import InputError
from pipelines.commands import Commands, command

_LIST = object()


def register(commands: Commands) -> None:
    parser = command(commands, "init", init)
    parser.add_argument(
        "folder",
        metavar="DIR",
        type=Path,
        nargs="?",
        help="a new or empty folder (default: the example's name)",
    )
    start = parser.add_mutually_exclusive_group()
    start.add_argument(
        "--example",
        metavar="NAME",
        nargs="?",
        const=_LIST,
        help="the example to start from (default: three-bus); without NAME, list the examples",
    )
    start.add_argument(
        "--grid", metavar="FILE", type=Path, help="a MATPOWER .m or a PSS/E .raw file to start from"
    )
    parser.add_argument(
        "--contingencies",
        metavar="n-1|none|FILE",
        help="with --grid; FILE is a table, a contab or a .con file (default: the grid's own .con, else n-1)",
    )


def init(options: Namespace) -> None:
    """Write a market folder to edit."""
    from ftr_assets.inputs.examples import DEFAULT, descriptions, example_files
    from ftr_assets.inputs.folder import write_folder

    if options.example is _LIST:
        known = descriptions()
        width = max(map(len, known))
        print("\n".join(f"{name:{width}}  {text}" for name, text in known.items()))
        print(f"\nTo write one: ftr init {options.folder or 'DIR'} --example NAME", file=sys.stderr)
        return
    if options.folder is None and not options.example:
        raise InputError.at("DIR", "is missing: name a folder to write, or list the examples with --example")
    folder = options.folder or Path(options.example)
    if options.grid:
        from ftr_assets.inputs.gridfiles.market import market_files

        files, notes = market_files(options.grid, options.contingencies)
    elif options.contingencies:
        raise InputError.at("--contingencies", "goes with --grid")
    else:
        files, notes = example_files(options.example or DEFAULT), []
    write_folder(folder, files)
    for note in notes:
        print(note, file=sys.stderr)
    print(f"Wrote {folder}. Edit its files, then: ftr run {folder}")
