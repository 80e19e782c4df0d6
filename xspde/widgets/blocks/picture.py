"""Maps and charts as one PNG, for viewers that cannot run widgets."""

import io
import math
from collections.abc import Sequence

from matplotlib.figure import Figure

from xspde.widgets.blocks.charts import ChartView
from xspde.widgets.blocks.maps import Map


def picture(views: Sequence[Map | ChartView]) -> bytes:
    """The views in rows of up to three, except that four make a square."""
    count = max(len(views), 1)
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(5 * columns, 3.6 * rows), layout="constrained")
    for position, view in enumerate(views, start=1):
        view.draw(figure.add_subplot(rows, columns, position))
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=70)
    return buffer.getvalue()
