"""Auctions, allocations and the feasibility test on the AC model, by Hogan's relaxation."""
