"""`ftr init`: writes a market folder to edit."""

from argparse import Namespace
from pathlib import Path

from pipelines.commands import Commands, command


def register(commands: Commands) -> None:
    parser = command(commands, "init", init)
    parser.add_argument("folder", metavar="DIR", type=Path, help="a new or empty folder")
    parser.add_argument("--example", metavar="NAME", help="the example to start from (default: three-bus)")


def init(options: Namespace) -> None:
    """Write a market folder to edit."""
    from ftr_assets.inputs.examples import DEFAULT, example_files
    from ftr_assets.inputs.folder import write_folder

    write_folder(options.folder, example_files(options.example or DEFAULT))
    print(f"Wrote {options.folder}. Edit its files, then: ftr run {options.folder}")
