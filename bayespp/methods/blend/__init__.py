"""The blend of several weather models."""
