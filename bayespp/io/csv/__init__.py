"""Readers of CSV and other delimited text files."""
