"""The stages of the monthly run. Each table that a stage declares is a Dagster asset."""
