"""Plots and pages: the market report, and the look that the studies share with it."""
