"""Reads and checks what users provide: market folders, grid files and tables."""
