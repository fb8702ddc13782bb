"""Runs a function of the replicate number many times. It knows no statistics."""

from jaxresample._engine.engine import Engine
from jaxresample._engine.job import MAX_REPLICATES, Job
from jaxresample._engine.program import Placement
from jaxresample._engine.settings import is_tracing

__all__ = ["MAX_REPLICATES", "Engine", "Job", "Placement", "is_tracing"]
