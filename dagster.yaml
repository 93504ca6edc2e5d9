# `dagster dev` uses this when DAGSTER_HOME is not set.
telemetry:
  enabled: false
concurrency:
  runs:
    max_concurrent_runs: 1 # each month inherits the balances of the one before
