"""The look that all charts share."""

import plotly.graph_objects as go

BEFORE = "#a3abb5"
AFTER = "#1f5fa8"
HELD_OUT = "#d9730d"
SUSPECT = "#b3261e"
TEAL = "#2a9d8f"
PURPLE = "#8e5ea2"
INK = "#22282f"
GRID = "#e8ebee"


def empty_chart(x_title: str, y_title: str, height: int = 330) -> go.Figure:
    axis = {"gridcolor": GRID, "zerolinecolor": BEFORE, "automargin": True, "ticklabelstandoff": 4}
    return go.Figure().update_layout(
        template="none",
        height=height,
        margin={"l": 50, "r": 12, "t": 30, "b": 40},
        font={"family": "system-ui, sans-serif", "size": 12, "color": INK},
        legend={"orientation": "h", "x": 0, "y": 1.0, "yanchor": "bottom"},
        xaxis={"title": x_title, **axis},
        yaxis={"title": y_title, **axis},
        hovermode="closest",
    )
