"""One self-contained HTML file of scores and plots."""
