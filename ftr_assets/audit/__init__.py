"""Re-verifies a store from its inputs and its stored results. No auction or dispatch is cleared again."""
