"""Station tables as people save them.

`text`, `formats` and `workbook` turn a file into rows of `cells`, `layout` finds the header and the
data among them, and `variables` makes the Dataset. It reads each column with `dates` (and their
`spellings`), `numbers` and `limits`. `stations` is the public function.
"""
