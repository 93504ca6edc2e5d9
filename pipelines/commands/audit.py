"""`ftr audit`: re-verifies a market's stored results."""

from argparse import Namespace
from contextlib import suppress

from ftr_assets.errors import InputError
from pipelines.commands import Commands, market_command, open_store


def register(commands: Commands) -> None:
    market_command(commands, "audit", audit)


def audit(options: Namespace) -> int:
    """Re-verify stored results from the inputs, and name whatever differs."""
    import duckdb

    from ftr_assets.audit.audit import audit
    from ftr_assets.inputs.market import read_market
    from pipelines.display import progress

    store = open_store(options.folder, mend=False)
    with suppress(OSError, duckdb.Error):  # a damaged file is a finding, and is named below
        store.mend_catalog()
    market, audited = read_market(options.folder), []
    if not store.manifest.parts:
        raise InputError.at(options.folder, f"has no results yet; first: ftr run {options.folder}")
    with progress("Auditing") as update:
        update(total=len(store.manifest.parts))
        for each in audit(market, store):
            audited.append(each)
            update(advance=1, description=f"Auditing {each.partition}")
    for each in audited:
        if each.is_closed:
            print(
                f"note: {each.step} {each.partition} is closed, and was verified without its changed inputs"
            )
        for finding in each.findings:
            print(f"{each.step} {each.partition}: {finding}")
    if market.case.settings.dispatch.network == "ac":
        print("note: AC results are local optima; prices are checked against offers, not derived again")
    if failed := sum(bool(each.findings) for each in audited):
        print(f"Audit failed: {failed} of {len(audited)} steps differ.")
        return 1
    store.mend_catalog()
    print(f"Audit passed: all {len(audited)} steps agree with their inputs and with each other.")
    return 0
