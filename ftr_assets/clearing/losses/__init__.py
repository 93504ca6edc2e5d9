"""The DC network with losses: its dispatch, and the losses that energy rights must cover."""
