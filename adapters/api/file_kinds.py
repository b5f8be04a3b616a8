"""Which reader a file goes to, and what to tell of a format that has none."""

import os
from pathlib import Path
from typing import Any

from ciflow.adapters.files import read_text
from ciflow.adapters.powsybl.files import ENDINGS, load_network
from ciflow.errors import CaseError

BALANCED = (
    "MATPOWER's .m and .mat, pandapower's .json, .xlsx and .sqlite, PSS/E's .raw and .rawx, the "
    "IEEE common format, CGMES's .zip or folder, .uct, .xiidm, .dgs"
)
READ = f"{BALANCED}, and OpenDSS's .dss"
_AS_RAW = "export it from there as a PSS/E .raw file"
_COMPRESSED = ".gz", ".bz2", ".xz", ".zst"
_OTHERS = {
    ".sav": ("a saved case of PSS/E or PSLF", _AS_RAW),
    ".epc": ("a PSLF case", _AS_RAW),
    ".pwb": ("a PowerWorld case", _AS_RAW),
    ".aux": ("a PowerWorld auxiliary file", _AS_RAW),
    ".pfd": ("a PowerFactory project", "export it from there as CGMES, or as a .dgs file"),
    ".dyr": ("PSS/E's dynamic data", "the grid is in the .raw file that goes with it"),
    ".glm": ("a GridLAB-D model", "convert it to an OpenDSS script"),
    ".nc": ("perhaps a PyPSA network", "save its tables as a MATPOWER case"),
    ".xls": ("an old Excel workbook", "save it as .xlsx if it holds a pandapower net"),
    ".py": ("a Python program, which ciflow does not run", "pass the dict that it makes"),
    **dict.fromkeys(
        (".p", ".pkl", ".pickle"),
        ("a pickle, which could run any code", "if you trust it, pass pp.from_pickle(path)"),
    ),
}


def open_file(path: Path) -> Any:
    """A PYPOWER dict, a pandapower net, a Feeder, a PSS/E file's records, or a Snapshot."""
    suffix, name = path.suffix.lower(), os.fspath(path)
    if suffix in (".m", ".mat"):
        from ciflow.adapters.matpower.read import read_case

        return read_case(path)
    if suffix in (".json", ".xlsx", ".sqlite", ".sqlite3", ".db"):
        from ciflow.adapters.pandapower import saved

        return {".json": saved.open_json, ".xlsx": saved.open_xlsx}.get(suffix, saved.open_sqlite)(
            path
        )
    if suffix == ".dss":
        from ciflow.adapters.opendss.child import read_in_child

        return read_in_child(path)
    inner = path.with_suffix("").suffix.lower() if suffix in _COMPRESSED else suffix
    if inner in (*ENDINGS, ".zip") or path.is_dir():
        from ciflow.adapters.powsybl.reading import snapshot_of

        return snapshot_of(load_network(path), name)
    if suffix in _OTHERS:
        known, advice = _OTHERS[suffix]
        raise CaseError(f"{name} is {known}: {advice}. ciflow reads {READ}")
    from ciflow.adapters.psse.formats import cdf, raw, rawx

    text = read_text(path)
    if suffix in (".raw", ".rawx"):
        return (raw.read_raw if suffix == ".raw" else rawx.read_rawx)(name, text)
    if suffix == ".cdf" or cdf.MARK.search(text, 0, 2000):  # Such files end in anything.
        return cdf.read_cdf(name, text)
    raise CaseError(
        f"{name}: ciflow goes by a file's ending, and reads {READ}. Rename it if it is one of "
        "those; else export a .raw or .m file from the program that made it"
    )
