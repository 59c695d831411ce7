"""Reading and writing sound: containers, tags, pipes and folders. Start with `reading`, then `writing`."""
