"""Store a study's summary in `validation/tables/`, and its picture in the manual."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

HERE = Path(__file__).parent
IMAGES = HERE.parent / "docs" / "images"


def save_table(name: str, table: pd.DataFrame) -> None:
    """Four significant digits are more than any Monte Carlo error here allows."""
    (HERE / "tables").mkdir(exist_ok=True)
    table.to_csv(HERE / "tables" / f"{name}.csv", index=False, float_format="%.4g")


def save_picture(name: str, figure: Figure) -> None:
    """Without the name of the software, whose version would change the file."""
    figure.savefig(IMAGES / f"{name}.png", dpi=100, metadata={"Software": None})
