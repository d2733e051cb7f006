"""The command-line interface, which runs `bayespp fit`, `bayespp predict` and the other commands.

`arguments` defines the commands and their flags, and `main` runs the chosen one. The commands are
in `models`, `predicting`, `evaluating` and `demo`, and the flags that they share are interpreted
in `options`.
"""
