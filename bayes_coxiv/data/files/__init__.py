"""From a file as people really save it to a data frame, with nothing misread in silence.

`source` unpacks the bytes and tells the format. One module per format turns them into a
`RawTable`, and `frame` gives every format's names, numbers and labels the same treatment.
"""

from bayes_coxiv.data.files.reader import read_table

__all__ = ["read_table"]
