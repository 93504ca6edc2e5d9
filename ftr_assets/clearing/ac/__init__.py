"""The dispatch on the AC network."""
