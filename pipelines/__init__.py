"""Dagster definitions and the `ftr` command."""
