"""Readers of tabular file formats, and of the column layouts that other programs use."""
