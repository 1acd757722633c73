"""The drawing that the live page and the report share. uPlot 1.6.32 is here unchanged, with its licence."""

from pathlib import Path

FOLDER = Path(__file__).parent
