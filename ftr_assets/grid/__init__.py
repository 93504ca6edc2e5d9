"""The DC network: its states, shift factors, contingencies and constraint screening."""
