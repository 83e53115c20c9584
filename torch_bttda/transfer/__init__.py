"""Adapting a fitted model to a new subject or session."""
