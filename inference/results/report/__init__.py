"""From a result to text, figures and files."""
