"""Single calculations: no store and no Dagster. Each takes files or frames and returns its tables."""
