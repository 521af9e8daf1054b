"""The style that all figures share."""

import html

import plotly.graph_objects as go

BLUE, ORANGE, GREEN, RED, GREY = "#1f5fa8", "#d9730d", "#2a8c6c", "#c0282d", "#6b7280"
BLUE_FILL, ORANGE_FILL = "rgba(31,95,168,0.2)", "rgba(217,115,13,0.2)"


def label(text: object) -> str:
    """Escape a user's text for plotly, which would read tags, TeX and templates in it."""
    printable = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
    return html.escape(printable, quote=False).replace("$", "&#36;").replace("%", "&#37;")


def styled(figure: go.Figure, *, height: int) -> go.Figure:
    """Apply the common style to a figure, and return it."""
    figure.update_layout(
        template="none",
        height=height,
        font={"family": "Helvetica, Arial, sans-serif", "size": 13, "color": "#1f2937"},
        margin={"l": 70, "r": 20, "t": 50, "b": 60},
        legend={"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
        hovermode="closest",
    )
    axis = {
        "showline": True,
        "linecolor": "#9ca3af",
        "gridcolor": "#eceef1",
        "zeroline": False,
        "ticks": "outside",
        "tickcolor": "#9ca3af",
        "exponentformat": "power",
        "automargin": True,
        "title_font_size": 14,
        "title_standoff": 10,
    }
    return figure.update_xaxes(**axis).update_yaxes(**axis)
