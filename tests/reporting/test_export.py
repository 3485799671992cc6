import csv
import io
import json

import numpy as np
import pandas as pd

from bayes_coxiv.results.export import as_csv, as_json

RUNNABLE = ["=1+1", "+a", "-a", "@a", "\ta", "\ra", " =a"]
INERT = ['<é> & "$x$"', "a;=b", "a,b"]


def test_only_text_that_a_spreadsheet_would_run_gets_an_apostrophe():
    table = pd.DataFrame({"term": RUNNABLE + INERT, "estimate": -0.1})
    rows = list(csv.DictReader(io.StringIO(as_csv(table).decode(), newline="")))
    assert [row["term"] for row in rows] == [f"'{text}" for text in RUNNABLE] + INERT
    assert {row["estimate"] for row in rows} == {"-0.1"}


def test_json_is_strict_and_keeps_text_as_it_is():
    table = pd.DataFrame({"term": ["=é", "<", "$"], "value": [np.nan, -np.inf, 1 / 3], "ok": True})
    assert json.loads(as_json(table)) == [
        {"term": "=é", "value": None, "ok": True},
        {"term": "<", "value": None, "ok": True},
        {"term": "$", "value": 1 / 3, "ok": True},
    ]
