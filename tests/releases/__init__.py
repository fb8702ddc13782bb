"""What each release promised: its names, its seeded replicates and its pickles."""

from pathlib import Path

RECORDS = Path(__file__).parent / "records"
