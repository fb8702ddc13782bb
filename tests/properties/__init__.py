"""Holds each fast route against slow and obvious NumPy, on the same draws.

A case is a property's name and a seed: ``python -m tests.properties var/jackknife 3`` runs one.
"""
