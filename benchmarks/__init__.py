"""Seeded benchmarks. Each verifies its result before it prints a time. See docs/performance.md."""
