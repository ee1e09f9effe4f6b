"""From a likelihood to modes, draws and checks. All of it is written for one record."""
