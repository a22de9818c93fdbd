"""One module for each job. A module's name is its command, and its docstring's first line is the command's help.

Modules whose names start with an underscore hold what several jobs share.
"""
