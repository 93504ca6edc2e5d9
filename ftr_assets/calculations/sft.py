"""One feasibility test."""

from ftr_assets.calculations.common import Tables, conformed, release_for, term_of
from ftr_assets.clearing.feasibility import violations
from ftr_assets.clearing.progress import time_limit
from ftr_assets.grid.models import NetworkModel
from ftr_assets.inputs.case import CaseLike, TableLike, read_case, source_of
from ftr_assets.inputs.market import read_holdings
from ftr_assets.inputs.problems import Problems
from ftr_assets.rights.book import book_of


def sft(
    case: CaseLike,
    rights: TableLike,
    *,
    capacity: float = 1.0,
    contingencies: TableLike | None = None,
    network: NetworkModel | None = None,
) -> Tables:
    """The simultaneous feasibility test: `violations` has no rows if `rights` pass."""
    problems = Problems()
    inputs = read_case(case, problems, contingencies, network)
    held = read_holdings(source_of(rights, "rights"), inputs, problems)
    release = release_for(inputs, term_of(inputs, rights, held, held), capacity, problems, held)
    with time_limit(inputs.settings.solver.time_limit_seconds):
        return conformed({"violations": violations(release, book_of([held]))})
