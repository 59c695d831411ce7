"""What the chapters need besides the method: plots, exercise checks, the student edition and the site.

Start with `exercises`, then `student`.
"""
