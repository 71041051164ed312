# For `dagster dev` in this folder. `lossbook run` and `lossbook ui` keep their own in the output folder.
telemetry:
  enabled: false
nux:
  enabled: false
concurrency:
  runs:
    max_concurrent_runs: 1
