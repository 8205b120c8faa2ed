"""Patterns and powers for given channels and an objective: fast, by the paper, or exhaustive."""
