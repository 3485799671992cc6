"""A table written to each format and read back gives the design of the table itself."""

import dataclasses

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import bayes_coxiv as civ
from bayes_coxiv.design.build import build_design

FORMULA = "Surv(time, event) ~ x + site + [w ~ z]"
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "german.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "tsv.gz": lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "parquet": lambda frame, path: frame.to_parquet(path),
    "rds": lambda frame, path: rdata.write_rds(path, frame),
}
LABELS = [
    ["north", "south", "east"],
    ["Zürich", "Łódź", "東京"],
    ["BB", "Bb", "bb"],
    ["a, b", 'the "old" one', "c;d"],
    ["None", "Light", "Heavy"],
]


@st.composite
def tables(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, (no, yes) = 40, draw(st.sampled_from([(0, 1), ("N", "Y"), ("no", "yes")]))
    scale, digits = 10.0 ** draw(st.integers(1, 7)), draw(st.sampled_from([0, 1, 2, 6]))

    def labels(levels):
        return pd.Series(rng.permutation(np.resize(np.array(levels, object), n)), dtype=object)

    return pd.DataFrame(
        {
            "time": (1 + rng.exponential(scale, n)).round(digits),
            "event": labels([no, yes, yes]) if no else labels([0, 1, 1]).astype(int),
            "x": np.where(np.arange(n) < draw(st.integers(0, 2)), np.nan, rng.normal(0, scale, n)),
            "site": labels(draw(st.sampled_from(LABELS))),
            "w": labels([0, 1]).astype(int),
            "z": rng.normal(size=n),
        }
    )


@pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
@seed(3)
@settings(max_examples=12)
@given(table=tables())
def test_every_format_gives_the_same_design(tmp_path_factory, table):
    folder = tmp_path_factory.mktemp("formats")
    expected = civ.CoxIV(FORMULA, table, missing="drop")._spec.design
    for extension, write in WRITERS.items():
        write(table, folder / f"table.{extension}")
        read = civ.read_table(folder / f"table.{extension}")
        design = civ.CoxIV(FORMULA, read, missing="drop")._spec.design
        assert design.layout.covariates.names == expected.layout.covariates.names, extension
        for name, array in dataclasses.asdict(expected.rows).items():
            if array is None:
                assert getattr(design.rows, name) is None
                continue
            np.testing.assert_allclose(
                getattr(design.rows, name), array, 1e-12, 1e-12, err_msg=f"{name} in {extension}"
            )


def study(**columns):
    rng, n = np.random.default_rng(4), 84
    z = rng.normal(size=n)
    plain = {"time": rng.exponential(size=n), "event": np.resize([1, 1, 0, 1, 0], n), "z": z}
    plain |= {"x": rng.normal(size=n), "w": z + rng.normal(size=n)}
    return pd.DataFrame(plain | {name: np.resize(cells, n) for name, cells in columns.items()})


@pytest.mark.parametrize("name", ["w", "dose"])
def test_zero_padded_doses_in_a_csv_are_a_numeric_treatment(tmp_path, name):
    table = study(**{name: [f"{dose:02}" for dose in range(1, 8)]})
    table.to_csv(tmp_path / "a.csv", index=False)
    design = build_design(f"Surv(time, event) ~ [{name} ~ z]", civ.read_table(tmp_path / "a.csv"))
    assert design.layout.treatment_model == "continuous"
    assert design.people.treatment.tolist() == [1, 2, 3, 4, 5, 6, 7] * 12


@pytest.mark.parametrize("sites", [[30, 2, 10], [30, 2, 10, None]], ids=["whole", "with gaps"])
def test_an_integer_categorical_stays_categories_through_parquet(tmp_path, sites):
    table = study(site=sites).astype({"site": pd.CategoricalDtype([2, 10, 30])})
    table.to_parquet(tmp_path / "a.parquet")
    expected = build_design(FORMULA, table, missing="drop")
    design = build_design(FORMULA, civ.read_table(tmp_path / "a.parquet"), missing="drop")
    for layout in (expected.layout, design.layout):
        assert layout.covariates.names == ("x", "site[T.10]", "site[T.30]")
    np.testing.assert_array_equal(design.people.covariates, expected.people.covariates)
