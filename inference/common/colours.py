"""The colours of all figures."""

DATA, LAW, ATOM = "#a9c4de", "#b5341c", "#1f4e79"
SERIES = (ATOM, LAW, "#2d7a46", "#c98a00", "#7b4fa3", "#5c5c5c")
