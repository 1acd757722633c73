"""The `kalmanrt` command: arguments and printing only."""
