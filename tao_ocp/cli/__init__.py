"""The command line: arguments, progress and exit status. Private; the commands and flags are the interface."""
