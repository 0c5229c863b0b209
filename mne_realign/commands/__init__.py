"""The command line: each module without a leading underscore is a subcommand."""
