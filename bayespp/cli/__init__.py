"""The command-line interface, which runs `bayespp fit`, `bayespp predict` and the other commands.

The module `arguments` defines the commands and their flags, and `main` runs the chosen one. The
commands are implemented in the modules `models`, `predicting`, `evaluating` and `demo`. The module
`options` interprets the flags that they share.
"""
