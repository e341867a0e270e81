"""Threads, memory, progress and other small tools that every package uses."""
