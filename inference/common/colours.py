"""The colours of all figures."""

DATA, LAW, ATOM = "#a9c4de", "#b5341c", "#1f4e79"
