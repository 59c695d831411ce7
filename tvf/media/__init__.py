"""Reading and writing sound: files, pipes, tags and folders. Start with `reading`, then `writing`."""
