"""Starting values, found from the data by a cheap likelihood."""
