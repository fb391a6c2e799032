"""The commands. Each imports its work only when it runs, so that --help is quick.

A command's docstring is its help. The first line stands in the list of commands, so it must be a
whole sentence that fits there.
"""
