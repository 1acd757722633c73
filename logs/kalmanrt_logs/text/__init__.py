"""A log as text: its lines, header, rows and cells."""
