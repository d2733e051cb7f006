"""The formula language: parsing, terms, bases and penalties."""
