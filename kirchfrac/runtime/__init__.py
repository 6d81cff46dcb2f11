"""Ranks, threads, timers and versions."""
