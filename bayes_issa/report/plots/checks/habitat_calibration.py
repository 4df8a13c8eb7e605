"""The plot of used habitat against what the model predicts."""

import pandas as pd
from matplotlib.figure import Figure

from bayes_issa.checks import habitat_calibration as check
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.fit.fit import Fit
from bayes_issa.report.plots.canvas import (
    add_legend,
    panel_plot,
    require_result,
)
from bayes_issa.report.plots.checks.replicates import draw_shares, result_of, title_panel


def habitat_calibration(result: pd.DataFrame | Fit, /, land: Landscape | None = None) -> Figure:
    """Plot the habitat at the ends of used steps against the band that the model predicts.

    Parameters
    ----------
    result
        Of ``bi.habitat_calibration``, or a fit to run that on.
    land
        With a fit: further layers to check, as for that check.
    """
    table = result_of(check.habitat_calibration, result, land)
    require_result(table, "habitat_calibration", ["in_model", "observed"])
    groups = table.groupby("variable", sort=False)
    figure, panels = panel_plot(table, len(groups))
    for axes, (name, rows) in zip(panels, groups, strict=True):
        draw_shares(axes, str(name), rows, table.attrs.get("units", {}).get(name))
        title_panel(
            axes, f"{name}{'' if rows['in_model'].iloc[0] else ' (not in the model)'}", rows
        )
    how = "from other steps" if table.attrs.get("held_out") else "from the same steps"
    add_legend(figure, f"The ends of steps, predicted {how}. The data should lie within the band.")
    return figure
