"""The networks and their weights files. Start with `paper`; `architecture` lists the families and their sizes."""
