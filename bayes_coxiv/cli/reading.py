"""The options with which a command reads its file."""

import argparse
from typing import Any

from bayes_coxiv.cli.parser import given

FILE_HELP = "CSV, TSV, Excel, Stata, SPSS, SAS, Parquet, RData or RDS"
_READING = ("sheet", "encoding", "delimiter", "decimal", "header_row", "skip_footer")
_READING_FLAGS = ("allow_ragged", "rename_duplicates", "keep_codes")


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `read_table`."""
    add = parser.add_argument_group("reading FILE").add_argument
    add("--sheet", metavar="NAME", help="the Excel sheet, or the data frame in an R file")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1250")
    add("--delimiter", metavar="CHARACTER", help="the character between cells, or tab or space")
    add("--decimal", metavar="MARK", help="the decimal mark, . or , for numbers such as 1,234")
    add("--header-row", type=int, metavar="N", help="the row of column names, counted from 1")
    add("--skip-footer", type=int, metavar="N", help="how many rows to drop from the end")
    add("--allow-ragged", action="store_true", help="take cells lacking at a row's end as missing")
    add("--rename-duplicates", action="store_true", help="number columns that share a name")
    add("--keep-codes", action="store_true", help="ignore value labels, and read the numbers")


def reading_options(arguments: argparse.Namespace, choose: Any = None) -> Any:
    """How to read FILE. `choose` may pick the columns to read, from all their names."""
    from bayes_coxiv.files.options import Options

    return Options(**given(arguments, *_READING, *_READING_FLAGS), choose=choose)


def read_file(arguments: argparse.Namespace, choose: Any = None) -> Any:
    """The table in FILE."""
    from bayes_coxiv.files.reader import read_with

    return read_with(arguments.file, reading_options(arguments, choose))
