from pathlib import Path

HERE = Path(__file__).parent
WARNINGS = ("all", "extra", "shadow", "conversion", "double-promotion", "vla", "error")
STRICT = ["-std=c99", "-O2", "-pedantic", *(f"-W{name}" for name in WARNINGS)]
