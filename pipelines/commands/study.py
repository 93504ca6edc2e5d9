"""`ftr study`: six questions about rights and rules, each answered with tables and plots."""

import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ftr_assets
from ftr_assets.errors import InputError
from pipelines.calculation import (
    add_capacity,
    add_network,
    calculation,
    check_out,
    showing_notes,
    write_out,
)
from pipelines.commands import Commands, market_command

if TYPE_CHECKING:
    from ftr_assets.studies.study import Study

_ABOUT = "Value rights, and try other auctions, topologies and shortfall rules. No store is changed."
_OUT = "write the tables there as CSV, and the plots as one HTML page"
_OPTIONS: dict[str, dict[str, Any]] = {
    "--scenarios": {
        "metavar": "FILE",
        "type": Path,
        "help": "outages, load levels and their probabilities (default: the case's scenarios table, else "
        "ones made from the case)",
    },
    "--holdings": {
        "metavar": "FILE",
        "type": Path,
        "help": "the rights held (default: those of the market's run, else the case's holdings table)",
    },
    "--period": {
        "metavar": "WHEN",
        "help": "a year, month, day or hour on the market's clock, or a range of them: 2020-07, "
        "2020-07-15T17:00, 2020-06..2020-08 (default: all the case's hours)",
    },
    "--without": {
        "metavar": "BRANCH",
        "action": "append",
        "default": [],
        "help": "take this branch out beforehand; may be repeated",
    },
}


def register(commands: Commands) -> None:
    parent = commands.add_parser("study", help=_ABOUT, description=_ABOUT)
    studies = parent.add_subparsers(title="studies", metavar="STUDY")
    parent.set_defaults(run=lambda _: parent.exit(2, parent.format_help()))

    parser = _on_a_case(studies, valuation, 168, "--scenarios", "--holdings", "--period")
    _add_path(parser, "a path to value; may be repeated (default: all, among up to 100 nodes)")
    add_network(parser)

    parser = _on_a_case(studies, price_bias, 168, "--scenarios", "--period")
    parser.add_argument(
        "--alpha",
        metavar="A",
        type=float,
        nargs="+",
        action="extend",
        help="bid quantities as multiples of the expected ones (default: 0.5 0.7 1 1.5 2 3 5)",
    )
    parser.add_argument(
        "--bid-prices",
        metavar="FILE",
        type=Path,
        help="your own bids by bus (default: the case's bid_prices table, else the expected LMPs)",
    )
    _add_path(parser, "a path to report; may be repeated (default: all, among up to 100 nodes)")
    add_capacity(parser, holdings=False)

    parser = _on_a_case(studies, switching, 24, "--holdings", "--without", "--period")
    parser.add_argument(
        "--candidates",
        metavar="FILE",
        type=Path,
        help="the branches to try (default: the case's candidates table, else each branch and each set of "
        "parallel ones)",
    )
    parser.add_argument(
        "--most",
        metavar="N",
        type=int,
        help="try only the N most promising candidates (default: all on a small grid, and at least 20)",
    )
    add_network(parser)

    parser = market_command(studies, "funding-rules", showing_notes(funding_rules))
    parser.add_argument("--year", help="the planning year (default: the latest that has been run)")
    parser.add_argument("--out", metavar="DIR", type=Path, help=_OUT)

    parser = _on_a_case(studies, hedge, 168, "--scenarios", "--holdings", "--period")
    _add_path(parser, "the path of the schedule (default: the one with the most MW held)")
    parser.add_argument("--mw", type=float, default=1.0, help="the size of the schedule (default: 1)")

    parser = _on_a_case(studies, feasible_region, None, "--holdings", "--without")
    _add_path(parser, "give it twice (default: the two paths with the most MW held)")
    parser.add_argument(
        "--held",
        metavar=("FIRST", "SECOND"),
        type=float,
        nargs=2,
        help="the MW of the point to mark (default: what is held on the two paths)",
    )
    parser.add_argument(
        "--with-others", action="store_true", help="draw only what the rights on other paths leave"
    )
    parser.add_argument(
        "--hour",
        metavar="WHEN",
        help="the hour whose outages and rights count, such as 2020-07-15T17:00 (default: the case's first)",
    )
    add_capacity(parser, holdings=False)


def _on_a_case(
    studies: Commands, run: Callable[[Namespace], None], sample: int | None, *flags: str
) -> ArgumentParser:
    parser = calculation(studies, run.__name__.replace("_", "-"), run)
    next(each for each in parser._actions if each.dest == "out").help = _OUT
    for flag in flags:
        parser.add_argument(flag, **_OPTIONS[flag])
    if sample:
        parser.add_argument(
            "--sample",
            metavar="HOURS",
            type=int,
            default=sample,
            help=f"dispatch at most this many hours, spread over the period (default: {sample})",
        )
    return parser


def _add_path(parser: ArgumentParser, text: str) -> None:
    parser.add_argument("--path", metavar=("SOURCE", "SINK"), nargs=2, action="append", help=text)


def valuation(options: Namespace) -> None:
    """Value paths and portfolios over scenarios of outages and load: mean, spread and worst cases."""
    arguments = _given(options, "scenarios", "holdings", "network", paths="path")
    _dispatching(ftr_assets.valuation, options, arguments)


def price_bias(options: Namespace) -> None:
    """Compare auction prices with expected payouts as the bid quantities grow.

    Each bus bids its expected LMP for alpha times its expected net MW, in an auction whose contingencies
    are the scenarios' outages. --contingencies are those of the dispatch. The model is lossless DC.
    """
    arguments = _given(options, "scenarios", "bid_prices", "capacity", paths="path", alphas="alpha")
    _dispatching(ftr_assets.price_bias, options, arguments)


def switching(options: Namespace) -> None:
    """Find the branches whose opening lowers cost or restores adequacy, and what it does to funding."""
    arguments = _given(options, "holdings", "candidates", "most", "without", "network")
    _dispatching(ftr_assets.switching, options, arguments)


def funding_rules(options: Namespace) -> None:
    """Settle a year that has been run under every shortfall rule, and show who gains and loses."""
    check_out(options)
    _present(ftr_assets.funding_rules(options.folder, year=options.year), options)


def hedge(options: Namespace) -> None:
    """Give the flowgate portfolio that equals a path, and how each fares when the topology changes.

    The model is lossless DC.
    """
    path, *others = options.path or [None]
    if others:
        raise InputError.at("--path", f"a hedge is of one path, not of {len(options.path)}")
    _dispatching(ftr_assets.hedge, options, _given(options, "mw", "scenarios", "holdings") | {"path": path})


def feasible_region(options: Namespace) -> None:
    """Draw the MW on two paths that pass the feasibility test, as obligations and as options.

    The model is lossless DC.
    """
    check_out(options)
    names = ("holdings", "held", "with_others", "capacity", "without", "hour", "contingencies")
    _present(ftr_assets.feasible_region(options.case, **_given(options, *names, paths="path")), options)


def _given(options: Namespace, *names: str, **renamed: str) -> dict[str, Any]:
    """A function's arguments from the options, without those left to its defaults."""
    values = {
        name: getattr(options, option) for name, option in ({name: name for name in names} | renamed).items()
    }
    return {name: value for name, value in values.items() if value is not None}


def _dispatching(study: "Callable[..., Study]", options: Namespace, arguments: dict[str, Any]) -> None:
    from pipelines.display import progress

    check_out(options)
    with progress("Dispatching") as update:
        found = study(
            options.case,
            **arguments | _given(options, "period", "sample", "contingencies"),
            progress=lambda done, total: update(advance=done, total=total),
        )
    if options.out:
        # The user's own scenarios are not replaced, and made-up ones do not become the case's.
        own = [options.case / "scenarios.csv", arguments.get("scenarios", options.case)]
        if (options.out / "scenarios.csv").resolve() in [path.resolve() for path in own]:
            found.pop("scenarios", None)
    _present(found, options)


def _present(study: "Study", options: Namespace) -> None:
    from pipelines.display import show

    for note in study.notes:
        logging.getLogger("ftr.notes").info(note)
    write_out(options, study)
    if options.out:
        page = options.out / f"{study.name}.html"
        study.write_html(page)
    print(study.finding)
    for title, rows in study.summaries.items():
        show(rows, title, most_rows=15)
    print(
        f"\nWrote the tables and {page}."
        if options.out
        else "\n--out DIR writes all the tables, and the plots."
    )
