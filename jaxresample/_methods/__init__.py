"""The entry points. Each checks its input, picks a plan, runs the engine and builds a result."""
