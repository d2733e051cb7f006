"""The protocol of a method, and all that a method gets for following it."""
