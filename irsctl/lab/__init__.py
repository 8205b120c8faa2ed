"""Experiments at the bench: steering by geometry, and sweeping and optimising by measurement."""
