"""The bootstrap: its entry functions, intervals, result and doubts."""
