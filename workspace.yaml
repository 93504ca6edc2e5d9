# Serves the market in $FTR_MARKET, or else the demo in ./demo.
load_from:
  - python_module:
      module_name: pipelines.workspace
      location_name: ftr-market
