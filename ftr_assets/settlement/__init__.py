"""Targets, the shortfall rules and the ledger. Money is whole cents from here on."""
