"""What every other part uses: the error for bad input, wording, colours, and writing files."""
