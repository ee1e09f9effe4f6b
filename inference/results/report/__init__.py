"""Turn a result into text, figures and files."""
