"""Runs a function of the replicate number many times. It knows no statistics."""

from jaxresample._engine.engine import Engine, is_tracing
from jaxresample._engine.job import MAX_REPLICATES, Job
from jaxresample._engine.program import Placement

__all__ = ["MAX_REPLICATES", "Engine", "Job", "Placement", "is_tracing"]
