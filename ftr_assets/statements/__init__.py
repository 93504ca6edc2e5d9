"""A participant's month, from the store: its positions, and its ledger account line by line."""
