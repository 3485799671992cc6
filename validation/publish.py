"""Write a summary to `validation/tables/`, and its readable form into docs/validation.md."""

import re
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "validation.md"


def save_table(name: str, table: pd.DataFrame) -> None:
    """Four significant digits are more than any Monte Carlo error here allows."""
    (HERE / "tables").mkdir(exist_ok=True)
    table.to_csv(HERE / "tables" / f"{name}.csv", index=False, float_format="%.4g")


def save_picture(name: str, figure: Figure) -> None:
    """Without the name of the software, whose version would change the file."""
    (PAGE.parent / "images").mkdir(exist_ok=True)
    figure.savefig(PAGE.parent / "images" / f"{name}.png", dpi=100, metadata={"Software": None})


def show_table(name: str, rows: list[dict[str, Any]]) -> None:
    """Replace what lies between the page's `<!-- name -->` and the next `<!-- end -->`."""
    header = list(rows[0])
    cells = [header, ["---"] * len(header), *([str(row[key]) for key in header] for row in rows)]
    table = "\n".join(f"| {' | '.join(line)} |" for line in cells)
    page, found = re.subn(
        rf"(<!-- {name} -->).*?(<!-- end -->)",
        lambda match: f"{match[1]}\n\n{table}\n\n{match[2]}",
        PAGE.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    if found != 1:
        raise LookupError(f"{PAGE} must have one place for the table {name}, and has {found}.")
    PAGE.write_text(page, encoding="utf-8")


def figure(value: float, digits: int = 2) -> str:
    """A number for a table. With a weak instrument, some hazard ratios are astronomical."""
    if pd.isna(value):
        return ""
    if abs(value) >= 1000:
        return ">1000"
    return f"{round(value, digits) + 0.0:.{digits}f}".replace("-", "−")


def with_error(value: float, error: float, digits: int = 2) -> str:
    """As in 0.52 (0.03)."""
    return f"{figure(value, digits)} ({figure(error, digits)})"


def percent(share: float, error: float) -> str:
    """Where every interval covered, the binomial error of 0 would only mislead."""
    return with_error(100 * share, 100 * error, 1) if share < 1 else "all"
