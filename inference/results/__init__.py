"""Turn a fit into its result: numbers, sentences, figures and files."""
