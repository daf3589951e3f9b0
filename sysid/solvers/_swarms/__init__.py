"""Swarm methods."""
