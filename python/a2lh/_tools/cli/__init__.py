"""The command line. Each command is imported when it runs, so that --help answers at once."""
