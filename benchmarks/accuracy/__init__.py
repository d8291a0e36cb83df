"""Checks against real cells."""
