"""Cores: how a signed weight is spread over devices. A new one is a file and a registry line."""
