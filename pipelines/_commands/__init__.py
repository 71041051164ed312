"""One module a subcommand. Each imports what is slow inside its `command`."""
