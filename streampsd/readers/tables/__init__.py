"""Tables in any file format, with a row for each time: from their columns to channels."""
