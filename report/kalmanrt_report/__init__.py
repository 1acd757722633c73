"""Scores, plots, and one self-contained HTML file of both."""
