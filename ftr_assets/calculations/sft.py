"""One feasibility test."""

from ftr_assets.calculations.common import NOTES, Tables, conformed, release_for, term_of
from ftr_assets.clearing.ac_rights.feasibility import controls_of, fit_book, violations_of
from ftr_assets.clearing.ac_rights.reactive import reactive_factors
from ftr_assets.clearing.feasibility import violations
from ftr_assets.clearing.progress import time_limit
from ftr_assets.grid.models import NetworkModel
from ftr_assets.inputs.case import CaseLike, TableLike, read_case, source_of
from ftr_assets.inputs.market import read_holdings
from ftr_assets.inputs.problems import Problems, listed
from ftr_assets.inputs.rights import sales_in
from ftr_assets.rights.book import book_of


def sft(
    case: CaseLike,
    rights: TableLike,
    *,
    capacity: float = 1.0,
    contingencies: TableLike | None = None,
    network: NetworkModel | None = None,
) -> Tables:
    """The simultaneous feasibility test: `violations` has no rows if `rights` pass.

    On the `ac` network there are also `feasibility_controls`, and `reactive_factors` for the DC model.
    """
    problems = Problems()
    inputs = read_case(case, problems, contingencies, network)
    held = read_holdings(source_of(rights, "rights"), inputs, problems)
    release = release_for(inputs, term_of(inputs, rights, held, held), capacity, problems, held)
    if sold := sales_in(source_of(rights, "rights"))["id"].unique().sort().to_list():
        NOTES.info(f"The column side is not read, so these sales are tested as purchases: {listed(sold)}.")
    with time_limit(inputs.settings.solver.time_limit_seconds):
        if release.network_model != "ac":
            return conformed({"violations": violations(release, book_of([held]))})
        fitted = fit_book(release, book_of([held]))
        windows = [each.window for each in fitted]
        return conformed({"violations": violations_of(fitted)}) | {
            "feasibility_controls": controls_of(windows, [window.setting for window in windows]),
            "reactive_factors": reactive_factors(
                inputs.network, inputs.settings.capacity.reactive_factor, fitted
            ),
        }
