"""This package turns a file as people really save it into a data frame, with no silent misreading.

`source` unpacks the bytes and tells the format. One module per format turns them into a
`RawTable`, and `frame` gives every format's names, numbers and labels the same treatment.
Delimited text has two readers with one result: `clean` is quick, and `delimited` is careful.

Many functions take `notes`, a list to which they add the warnings that the user should get.
"""

from bayes_coxiv.files.reader import read_table

__all__ = ["read_table"]
