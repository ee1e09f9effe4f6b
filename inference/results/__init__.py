"""From a fit to its result: numbers, sentences, figures and files."""
