"""Read the files of Excel, Parquet, R, Stata, SPSS and SAS."""
