"""The steps of a market year. Each reads inputs and earlier results, calls the market logic, and checks."""
