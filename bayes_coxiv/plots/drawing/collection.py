"""Let ArviZ draw on our own axes. Left to itself it opens a pyplot figure, and perhaps a window."""

from typing import Any

import numpy as np
import xarray


def collection_on(
    axes: np.ndarray, facets: dict[str, Any], data: xarray.Dataset, **mapping: Any
) -> Any:
    """Make an ArviZ `PlotCollection` that draws `data` on these Axes.

    `facets` names and labels each dimension of `axes`. `mapping` holds the collection's aesthetics.
    """
    from arviz_plots import PlotCollection

    targets = {
        "figure": np.array(axes.flat[0].figure.figure, dtype=object),
        "plot": (list(facets), axes),
    }
    viz = xarray.DataTree(xarray.Dataset(targets, facets))
    return PlotCollection(data, viz, backend="matplotlib", **mapping)
