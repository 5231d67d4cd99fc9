"""Reading tables from files, however they were saved. `tables` is the way in."""
