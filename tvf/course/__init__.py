"""What the chapters need besides the method: plots, exercise checks, the student edition and marking.

Start with `exercises`, then `student`.
"""
