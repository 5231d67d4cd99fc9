"""Reading tables from files, however they were saved. `reader` is the way in.

text → detect → delimited, json_files or binary_tables → header → row_picker
     → date_parser and number_parser → row_order
"""
