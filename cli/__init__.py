"""The commands: they parse, call and print. Each imports what it needs when it runs, so that `--help` is quick."""
