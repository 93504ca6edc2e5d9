"""Example markets. Each folder here with a `market.toml` is one, and that file's first line describes it."""

from pathlib import Path

from ftr_assets.errors import InputError
from ftr_assets.inputs.folder import Files
from ftr_assets.inputs.problems import suggestion

DEFAULT = "three-bus"
DEMO = "rts-gmlc"
# By the start of a name, the folders whose files an example has unless it replaces them.
_BUILT_ON = {
    "oneill-": ["shared/oneill"],
    "oren-5bus-": ["oren-5bus"],
    "oren-3bus": ["shared/oren"],
    "oren-short": ["shared/oren"],
    "oren-derate": ["shared/oren", "shared/oren-derate"],
    "deng-auction": ["deng-6bus"],
}


def descriptions() -> dict[str, str]:
    found = {
        path.parent.name: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for path in sorted(Path(__file__).parent.glob("*/market.toml"))
    }
    return {DEFAULT: found[DEFAULT], DEMO: "The demo: a year on the 73-bus RTS-GMLC grid."} | found


def example_files(name: str) -> Files:
    if name not in (known := descriptions()):
        raise InputError.at(
            "--example", f"'{name}' is not one of {', '.join(known)}{suggestion(name, known)}"
        )
    if name == DEMO:
        from ftr_assets.inputs.demo import demo_files

        return demo_files()
    bases = next((folders for start, folders in _BUILT_ON.items() if name.startswith(start)), [])
    files = {
        path.relative_to(folder).as_posix(): path.read_text(encoding="utf-8")
        for folder in (Path(__file__).parent / each for each in (*bases, name))
        for path in folder.rglob("*")
        if path.is_file()
    }
    return files | {"profiles.csv": _first_hour()} if name.startswith("oren-derate") else files


def _first_hour() -> str:
    """With load in one hour only, the month's money is the paper's to the cent."""
    times = [f"2021-02-{day:02}T{hour:02}:00" for day in range(1, 29) for hour in range(24)]
    return "time,first_hour\n" + "".join(f"{time},{int(time == times[0])}\n" for time in times)
