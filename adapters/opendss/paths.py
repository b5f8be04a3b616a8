"""Finding the files that a script names, as Windows would: with either slash, and in any case."""

import os
from pathlib import Path


def find(folder: Path, name: str, suffix: str = "", stand_in: Path | None = None) -> Path:
    for attempt in (name, name + suffix):
        path = Path("/") if attempt.startswith("/") else folder
        parts = Path(attempt).parts if os.name == "nt" else attempt.replace("\\", "/").split("/")
        for part in parts:
            alike = path.iterdir() if path.is_dir() and not (path / part).exists() else ()
            path = next((p for p in alike if p.name.lower() == part.lower()), path / part)
        if path.exists():
            return path
    if stand_in is None:
        raise ValueError(f"there is no {name} in {folder.absolute()}")
    return stand_in
