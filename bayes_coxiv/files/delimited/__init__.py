"""Read CSV and other delimited text, quickly where it is clean and carefully otherwise."""
