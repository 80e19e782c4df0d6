"""Station tables as people save them.

`cells` turns a file's bytes into rows, `layout` finds the header and the data among them, `numbers`
reads each column, and `stations` makes the Dataset.
"""
