"""Turn a request into a posterior's mode, intervals and checks, one record at a time."""
