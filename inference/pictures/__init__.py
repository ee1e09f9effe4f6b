"""From a photograph to the grey levels along its tracks."""
