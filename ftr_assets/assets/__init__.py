"""Dagster assets and checks: one thin asset for each step."""

import warnings

import dagster as dg

# Checks by partition are marked as a preview, and Dagster would say so for every one.
warnings.filterwarnings("ignore", category=dg.PreviewWarning)
