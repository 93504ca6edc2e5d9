"""Example markets. Each folder here is one, and the first line of its `market.toml` describes it."""

from pathlib import Path

from ftr_assets.errors import InputError
from ftr_assets.inputs.folder import Files

DEFAULT = "three-bus"
DEMO = "rts-gmlc"


def descriptions() -> dict[str, str]:
    found = {
        path.parent.name: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for path in sorted(Path(__file__).parent.glob("*/market.toml"))
    }
    return found | {DEMO: "The demo: a year on the 73-bus RTS-GMLC grid."}


def example_files(name: str) -> Files:
    if name not in descriptions():
        raise InputError.at("--example", f"'{name}' is not one of {', '.join(descriptions())}")
    if name == DEMO:
        from ftr_assets.inputs.demo import demo_files

        return demo_files()
    folder = Path(__file__).parent / name
    paths = [path for path in folder.rglob("*") if path.is_file()]
    return {path.relative_to(folder).as_posix(): path.read_text(encoding="utf-8") for path in paths}
