"""The sections of a .raw file in their order, and the fields on each line of their records.

Fields that no power flow reads are "-", and are left off at the end of a line.
"""

OLDEST, VERSIONS = 23, range(29, 37)
HEADER = ["ic", "sbase", "rev", "xfrrat", "nxfrat"]
_OLDEST_LINES = {
    "bus": "ibus ide pl ql gl bl area vm va name baskv zone",
    "acline": "ibus jbus ckt rpu xpu bpu rate1 rate2 rate3 ratio angle gi bi gj bj stat",
    "tapadj": "ibus jbus ckt cont rma rmi vma vmi step tab",
    "swshunt": "ibus modsw vswhi vswlo swreg binit " + " ".join(f"n{k} b{k}" for k in range(1, 9)),
}


def sections(version: int) -> list[str]:
    if version == OLDEST:
        names = "bus generator acline tapadj area twotermdc swshunt impcor"
        return f"{names} ntermdc msline zone iatrans owner facts".split()
    if version <= 30:
        names = "bus load generator acline transformer area twotermdc vscdc swshunt impcor "
        return f"{names} ntermdc msline zone iatrans owner facts".split()
    units = "voltagedroop generator swdratset" if version >= 36 else "generator"
    first = f"bus load fixshunt {units} acline" + " sysswd" * (version >= 34)
    middle = "transformer area twotermdc vscdc impcor ntermdc msline zone iatrans owner facts"
    last = "swshunt" + " gne" * (version >= 32) + " indmach" * (version >= 33)
    last += " loadtype interface itfelmt" * (version >= 36) + " sub" * (version >= 34)
    return f"{first} {middle} {last}".split()


def lines_of(section: str, version: int) -> list[list[str]]:
    """Those that the longest record has, without any lines whose number the record itself gives."""
    node = "-" if version >= 35 else ""
    if version == OLDEST and section in _OLDEST_LINES:
        lines = [_OLDEST_LINES[section]]
    elif section == "transformer":
        rates = "wdg#rate2 wdg#rate3" + " -" * 9 * (version >= 34)
        control = f"cod# cont# {node} rma# rmi# vma# vmi# ntp# tab# cr# cx#"
        winding = f"windv# nomv# ang# wdg#rate1 {rates} {control}"
        lines = [
            "ibus jbus kbus ckt cw cz cm mag1 mag2 - name stat"
            + " -" * 9
            + " zcod" * (version >= 34),
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar",
            *(winding.replace("#", n) for n in "123"),
        ]
    elif section == "twotermdc":
        converter = f"ip# nb# - anmn# rc# xc# ebas# tr# tap# - - - - {node} - - - xcap#"
        lines = [
            "name mdc rdc setvl vschd - rcomp delti",
            *(converter.replace("#", e) for e in "ri"),
        ]
    elif section == "vscdc":
        converter = "ibus# type# mode# dcset# acset# aloss# bloss# minloss# - - - maxq# minq# "
        converter += f"vsreg# {node} rmpct#"
        lines = ["name mdc rdc", *(converter.replace("#", n) for n in "12")]
    else:
        lines = [_one_line(section, version)]
    return [line.split() for line in lines]


def _one_line(section: str, version: int) -> str:
    is_new, is_old, is_36 = version >= 35, version <= 30, version >= 36
    node, owners = "-" * is_new, "- " * 8
    rates = "name rate1 rate2 rate3" + " -" * 9 if version >= 34 else "rate1 rate2 rate3"
    of_switch = "rsetnam" if is_36 else "rate1 rate2 rate3" + " -" * 9
    blocks = " ".join(f"{f's{k}' * is_new} n{k} b{k}" for k in range(1, 9))
    switching = "modsw" if version <= 31 else "shntid " * is_new + "modsw adjm stat"
    return {
        "bus": "ibus name baskv ide "
        + (
            "gl bl area zone vm va owner" if is_old else "area zone owner vm va nvhi nvlo evhi evlo"
        ),
        "load": "ibus loadid stat - - pl ql ip iq yp yq"
        + " - - - dgenp dgenq dgenm" * (version >= 34),
        "fixshunt": "ibus shntid stat gl bl",
        "generator": f"ibus machid pg qg qt qb vs ireg {node} mbase - - - - - stat rmpct pt pb "
        + f"{owners} {node} wmod wpf"
        + " droopname" * is_36,
        "acline": f"ibus jbus ckt rpu xpu bpu {rates} gi bi gj bj stat" + " bp" * is_36,
        "sysswd": f"ibus jbus ckt xpu {of_switch} stat - - - name",
        "voltagedroop": "name status",
        "swdratset": "rsetnam - rate1 rate2 rate3",
        "area": "iarea isw pdes ptol",
        "impcor": "itable tap refact imfact",
        "ntermdc": "name nconv ndcbs ndcln mdc",
        "facts": "name ibus jbus mode - - vset shmx"
        + " - - - - - - rmpct - - - - fcreg" * (version > 30),
        "swshunt": f"ibus {switching} vswhi vswlo swreg {node} - - binit {'-' * is_36} {blocks}",
        "gne": "name stat",
        "indmach": "ibus imid stat",
        "sub": "isub name",
        # The three parts of a substation, each with its number put first.
        "subnode": "isub inode name ibus stat",
        "subswd": "isub inode jnode swdid name type stat",
        "subterm": "isub ibus inode",
    }.get(section, "-")
